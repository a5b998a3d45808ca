from islandpf.cli import main

main()
