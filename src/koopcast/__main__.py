from koopcast.cli.main import main

raise SystemExit(main())
