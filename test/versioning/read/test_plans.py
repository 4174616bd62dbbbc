"""A condition on the past reaches the history's index."""

import pytest

from harness.queries import plan


@pytest.mark.parametrize("policy", [False, True])
def test_conditions_reach_the_index(db, policy):
    db.execute("""
        CREATE TABLE t (id int PRIMARY KEY, v int);
        INSERT INTO t SELECT generate_series(1, 5000), 0;
        SELECT mvbt.enable_versioning('t')""")
    for _ in range(3):
        db.execute("UPDATE t SET v = v + 1")
    db.execute("ANALYZE")
    if policy:
        db.execute("""
            ALTER TABLE t ENABLE ROW LEVEL SECURITY;
            CREATE POLICY few ON t USING (v < 10);
            GRANT EXECUTE ON FUNCTION mvbt.travel_to TO pg_read_all_data;
            SET ROLE pg_read_all_data""")

    def assert_indexed(source):
        nodes = plan(db, f"SELECT * FROM {source} WHERE id = 7")
        assert all(node["Node Type"] != "Function Scan" for node in nodes)
        assert all(node.get("Relation Name") != "t_history"
                   for node in nodes if node["Node Type"] == "Seq Scan")
        conditions = [node["Index Cond"] for node in nodes
                      if node.get("Index Name") == "t_history_idx"]
        assert conditions, source
        assert all("id = " in each and "sys_" in each for each in conditions)

    for source in ["t_as_of(now())", "t_as_of(mvbt.stable_time())",
                   "t_during(tstzrange(now(), NULL))", "t_changes(now())",
                   "t_diff(now(), 'infinity')"]:
        assert_indexed(source)
    db.execute("SELECT mvbt.travel_to(now(), false)")
    assert_indexed("t")
    assert_indexed("t_as_of(now())")
