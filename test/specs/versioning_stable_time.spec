# What was read at the stable time stays so, and nobody waits for it.

setup
{
	CREATE TABLE t (id int PRIMARY KEY, v text);
	CREATE TABLE asked (at timestamptz);
	SELECT mvbt.enable_versioning('t');
}

teardown
{
	SET client_min_messages = warning;
	DROP TABLE t, t_history, asked CASCADE;
}

session a
step a_insert { BEGIN; INSERT INTO t VALUES (1, 'a'); }
step a_prepare { PREPARE TRANSACTION 'a'; }
step a_commit { COMMIT; }
step a_commit_prepared { COMMIT PREPARED 'a'; }

session b
step b_snapshot { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM t; }
step b_ask
{
	WITH noted AS (INSERT INTO asked VALUES (mvbt.stable_time()))
	SELECT * FROM t_as_of(mvbt.stable_time()) ORDER BY id;
}
step b_commit { COMMIT; }
step b_again { SELECT t.* FROM asked, t_as_of(at) t ORDER BY id; }
step b_now { SELECT * FROM t_as_of(mvbt.stable_time()) ORDER BY id; }

session c
step c_insert { INSERT INTO t VALUES (2, 'c'); }

# An open writer holds nothing back: its stamp is yet to come.
permutation a_insert c_insert b_ask a_commit b_again b_now

# A prepared one has its stamp, and holds back all that follow.
permutation a_insert a_prepare c_insert b_ask a_commit_prepared b_again b_now

# So does a commit that the reader's snapshot can't see.
permutation c_insert b_snapshot a_insert a_commit b_ask b_commit b_again b_now
