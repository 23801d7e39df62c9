from inverter_agent._cli import main

main()
