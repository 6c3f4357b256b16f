from calad_runtime.cli.app import main

raise SystemExit(main())
