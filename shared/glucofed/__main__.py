from glucofed.cli import main

main()
