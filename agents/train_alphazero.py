"""Train the default agent and write its loading table: python agents/train_alphazero.py [EXPERIMENT]"""

import sys

import doe_rl

run = doe_rl.train(sys.argv[1] if len(sys.argv) > 1 else "hill", progress=True)
design = doe_rl.design(run, out=run.folder / "protocol.csv")
print(f"{design.information:.2f} nat from", *design.actions)
