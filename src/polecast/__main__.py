from polecast.cli import main

main()
