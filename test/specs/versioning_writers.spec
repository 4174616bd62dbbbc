# Writers get their stamps in the order of their commits, and versioning makes
# none of them wait or fail.

setup
{
	CREATE TABLE t (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED, v text)
	PARTITION BY RANGE (id);
	CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
	CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
	INSERT INTO t VALUES (1, 'first'), (2, 'first'), (11, 'first');
	SELECT mvbt.enable_versioning('t');
}

teardown
{
	SET client_min_messages = warning;
	DROP TABLE t, t_history CASCADE;
}

session a
step a_begin { BEGIN; }
step a_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step a_repeatable { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; }
step a_update_1 { UPDATE t SET v = 'a' WHERE id = 1; }
step a_update_2 { UPDATE t SET v = 'a' WHERE id = 2; }
step a_insert_1 { INSERT INTO t VALUES (1, 'a'); }
step a_insert_3 { INSERT INTO t VALUES (3, 'a'); }
step a_move { UPDATE t SET id = 3 WHERE v = 'a'; }
step a_truncate { TRUNCATE low; }
step a_commit { COMMIT; }

session b
step b_begin { BEGIN; }
step b_serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step b_update_1 { UPDATE t SET v = 'b' WHERE id = 1; }
step b_update_2 { UPDATE t SET v = 'b' WHERE id = 2; }
step b_delete_1 { DELETE FROM t WHERE id = 1; }
step b_insert_4 { INSERT INTO t VALUES (4, 'b'); }
step b_truncate { TRUNCATE high; }
step b_commit { COMMIT; }

session look
step history
{
	WITH ticks AS (
		SELECT stamp, rank() OVER (ORDER BY stamp) AS n FROM mvbt.commit_log
		WHERE 't_history'::regclass = ANY (histories))
	SELECT id, v, (SELECT n FROM ticks WHERE stamp = sys_from) AS "from",
		(SELECT n FROM ticks WHERE stamp = sys_to) AS "to"
	FROM t_history ORDER BY id, sys_from;
}

# The one that began first commits last.
permutation a_begin a_update_1 b_update_2 a_update_2 a_commit history

# It waits for the row, as it would on any table.
permutation b_begin b_update_1 a_update_1 b_commit history

# A row passes through the key of another writer's row.
permutation a_begin a_insert_1 a_move b_update_1 a_commit history

# A key comes back after a delete that the snapshot does not see.
permutation a_repeatable b_delete_1 a_insert_1 a_commit history

permutation a_serializable b_serializable a_insert_3 b_insert_4 a_commit b_commit history

permutation a_begin b_begin a_truncate b_truncate a_commit b_commit history
