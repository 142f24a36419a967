from glucofed.cli.main import main

main()
