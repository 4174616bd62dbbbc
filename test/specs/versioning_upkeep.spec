# Enabling, altering, backfilling and pruning beside other transactions.

setup
{
	CREATE TABLE t (id int PRIMARY KEY, v text);
	INSERT INTO t VALUES (1, 'first'), (2, 'first');
}

teardown
{
	SET client_min_messages = warning;
	DROP TABLE t, t_history CASCADE;
}

session owner
step begin { BEGIN; }
step enable { SELECT mvbt.enable_versioning('t'); }
step enable_later { SELECT mvbt.enable_versioning('t', backfill => false); }
step backfill { CALL mvbt.backfill_history('t'); }
step prune { SELECT mvbt.prune_history('t', now()); }
step revert { SELECT * FROM mvbt.revert((SELECT max(sys_from) FROM t_history)); }
step commit { COMMIT; }
step history
{
	SELECT id, v, sys_to IS NULL AS open FROM t_history ORDER BY id, sys_from;
}

session writer
step w_begin { BEGIN; }
step w_update { UPDATE t SET v = v || '+' WHERE id = 1; }
step w_alter { ALTER TABLE t ALTER v TYPE text USING upper(v); }
step w_commit { COMMIT; }
step w_rollback { ROLLBACK; }

session reader
step r_snapshot { BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1; }
step r_read { SELECT count(*) FROM t_as_of('infinity'); }
step r_end { ROLLBACK; }

# Enabling waits for open writers; later ones and ALTER wait for it.
permutation w_begin w_update enable w_commit history
permutation begin enable w_update commit history
permutation begin enable w_alter commit history

# A snapshot from before gets an error, not an empty table.
permutation r_snapshot enable r_read r_end
permutation enable_later r_snapshot backfill r_read r_end r_read

# A backfill and pruning wait for no open writer.
permutation enable_later w_begin w_update backfill w_commit history
permutation enable_later w_begin w_update backfill w_rollback history
permutation enable w_update w_begin w_update begin prune w_commit commit history

# Reverting waits for a row, and then finds that it has changed.
permutation enable w_update w_begin w_update revert w_commit history
