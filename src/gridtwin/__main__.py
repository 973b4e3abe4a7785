from gridtwin.cli import main

main()
