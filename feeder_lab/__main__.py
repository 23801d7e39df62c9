from feeder_lab._cli import main

main()
