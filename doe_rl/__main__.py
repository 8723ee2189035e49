from doe_rl.cli.app import main

main()
