from jaxcredit.cli.app import main

main()
