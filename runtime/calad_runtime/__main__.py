from calad_runtime.cli import main

raise SystemExit(main())
