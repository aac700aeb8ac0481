from popopt.cli import main

main()
