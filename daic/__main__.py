from daic.cli.main import main

main()
