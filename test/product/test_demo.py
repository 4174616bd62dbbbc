"""The scripts of "make demo" run to their end."""

from harness import ROOT


def test_demo(new_server):
    server = new_server()
    scripts = sorted(ROOT.glob("test/demo/*.sql"))
    script = server.dir / "demo.sql"
    script.write_text("".join(each.read_text() for each in scripts))
    shown = server.run("psql", "-X", "-v", "ON_ERROR_STOP=1", "-f", script)
    assert "by_mvbt" in shown
