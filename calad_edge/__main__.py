from calad_edge.cli.app import run_once

if __name__ == "__main__":
    raise SystemExit(run_once())
