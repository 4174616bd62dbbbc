/*
 * engine.c
 *	  The engine of undo: it gives tables exactly their wanted rows, or fails.
 *
 * First the rows that differ are locked, until a plan stands that no other
 * transaction can spoil.  All later comparisons use that plan's snapshot, so
 * undo takes back whole transactions: those that had committed by then.
 *
 * The writes fire triggers, which may write to the same rows: think of a
 * counter.  So we compare and write in rounds until nothing differs.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"

#include "versioning/undo/undo.h"

/* How often a plan is made anew because other writers were faster. */
#define MAX_PLANS 50

/*
 * The rounds of corrections that fire triggers.  A trigger that spoils each of
 * them has seen the change by then, and one more round goes without.
 */
#define TRIGGERED_ROUNDS 2

/*
 * Constraints allow any order of writes, but triggers may not: one that takes
 * seats off a counter which is back at zero already can break a CHECK.
 */
typedef struct Order
{
	bool by_table; /* AFTER triggers fire before the next table is compared */
	bool children_first;
	bool fires_deferred; /* deferred triggers do too */
} Order;

static const Order orders[] = {{false, false, false},
							   {true, false, false},
							   {true, true, false},
							   {true, false, true},
							   {true, true, true}};

/* One try at the writes, which has a subtransaction to itself. */
typedef struct Attempt
{
	Undo *undo;
	Order order;
	Writing writing;
	Effects *effects;
	bool met_deferred; /* this or an earlier attempt fired such triggers */
} Attempt;

static void
end_plans(List *plans)
{
	ListCell *cell;

	foreach(cell, plans)
		plan_end(lfirst(cell));
}

static List *
make_plans(List *targets, Snapshot snapshot)
{
	List *plans = NIL;
	ListCell *cell;

	foreach(cell, targets)
		plans = lappend(plans, plan_differences(lfirst(cell), snapshot));
	return plans;
}

static bool
lock_plans(List *plans)
{
	bool unchanged = true;
	ListCell *cell;

	foreach(cell, plans)
		unchanged &= plan_lock(lfirst(cell));
	return unchanged;
}

static int64
size_of_plans(List *plans)
{
	int64 size = 0;
	ListCell *cell;

	foreach(cell, plans)
		size += plan_size(lfirst(cell));
	return size;
}

static List *
targets_under(Snapshot snapshot, DescribeTargets describe,
			  const Request *request)
{
	List *targets;

	push_with_own_writes(snapshot);
	targets = describe(request);
	PopActiveSnapshot();
	return targets;
}

static void
fire_earlier_triggers(void *unused)
{
	fire_deferred_triggers();
}

/*
 * Gets the targets from "describe" and, unless it is a dry run, fires the
 * user's deferred triggers that are waiting, plans the writes, and locks their
 * rows.  It writes no row itself.  The caller has locked the request's tables,
 * in ROW EXCLUSIVE mode unless it is a dry run, and finishes with undo_end().
 */
Undo *
undo_prepare(DescribeTargets describe, const Request *request, bool dry_run)
{
	Undo *undo = palloc0(sizeof(Undo));

	if (!dry_run)
	{
		PreventCommandIfReadOnly("undo");
		PreventCommandIfParallelMode("undo");

		/* One that objects to the present rows stays queued, for ours. */
		if (has_deferred_triggers())
			try_work(fire_earlier_triggers, NULL);
	}
	for (int plans = 1;; plans++)
	{
		undo->snapshot = RegisterSnapshot(GetTransactionSnapshot());
		undo->targets =
			parents_first(targets_under(undo->snapshot, describe, request));
		if (dry_run)
			return undo;
		undo->plans = make_plans(undo->targets, undo->snapshot);
		if (lock_plans(undo->plans))
			break;
		if (IsolationUsesXactSnapshot() || plans == MAX_PLANS)
			refuse_concurrent_change();
		undo_end(undo);
	}
	if (IsolationUsesXactSnapshot())
	{
		undo->latest = RegisterSnapshot(GetLatestSnapshot());
		undo->latest_targets = targets_under(undo->latest, describe, request);
	}
	return undo;
}

static void
write_kind(Attempt *attempt, WritePlan *plan, WriteKind write)
{
	effects_count_own(attempt->effects, plan->target,
					  write_rows(&attempt->writing, plan, write));
}

/* Gives rows their old keys back.  Returns whether there were any. */
static bool
write_key_changes(Attempt *attempt, const WritePlan *plan)
{
	bool found = false;
	ListCell *cell;

	if (plan->target->versioned->key == NIL ||
		tuplestore_tuple_count(plan->rows[WRITE_DELETE]) == 0 ||
		tuplestore_tuple_count(plan->rows[WRITE_INSERT]) == 0)
		return false;
	foreach(cell, key_change_queries(plan->target))
	{
		WritePlan *changes = plan_empty(plan->target);

		select_into(changes->rows[WRITE_UPDATE], lfirst(cell),
					attempt->undo->targets, attempt->undo->snapshot);
		found |= plan_size(changes) > 0;
		if (!plan_lock(changes))
			refuse_concurrent_change();
		write_kind(attempt, changes, WRITE_UPDATE);
		plan_end(changes);
	}
	return found;
}

/* Writes plans as one statement.  Their rows are locked; parents come first. */
static void
write_plans(Attempt *attempt, List *plans)
{
	List *remade = NIL;
	ListCell *cell;

	plans = list_copy(plans);
	statement_begin(&attempt->writing);
	foreach(cell, plans)
		if (write_key_changes(attempt, lfirst(cell)))
		{
			lfirst(cell) = plan_differences(
				((WritePlan *) lfirst(cell))->target, attempt->undo->snapshot);
			remade = lappend(remade, lfirst(cell));
		}
	if (!lock_plans(remade))
		refuse_concurrent_change();
	for (int i = list_length(plans) - 1; i >= 0; i--)
		write_kind(attempt, list_nth(plans, i), WRITE_DELETE);
	foreach(cell, plans)
	{
		write_kind(attempt, lfirst(cell), WRITE_UPDATE);
		write_kind(attempt, lfirst(cell), WRITE_INSERT);
	}
	statement_end(&attempt->writing);
	end_plans(remade);
}

/* Locks, writes and frees new plans.  Returns a target with writes, or NULL. */
static const Target *
execute_plans(Attempt *attempt, List *plans)
{
	const Target *written = NULL;
	ListCell *cell;

	foreach(cell, plans)
		if (plan_size(lfirst(cell)) > 0)
			written = ((WritePlan *) lfirst(cell))->target;
	if (!lock_plans(plans))
		refuse_concurrent_change();
	if (written != NULL)
		write_plans(attempt, plans);
	end_plans(plans);
	return written;
}

/* Compares and writes all tables.  Returns one that differed, or NULL. */
static const Target *
write_differences(Attempt *attempt)
{
	List *targets = attempt->undo->targets;
	Snapshot snapshot = attempt->undo->snapshot;
	int count = list_length(targets);
	const Target *written = NULL;

	if (!attempt->order.by_table)
		return execute_plans(attempt, make_plans(targets, snapshot));
	for (int i = 0; i < count; i++)
	{
		Target *target = list_nth(
			targets, attempt->order.children_first ? count - 1 - i : i);

		if (execute_plans(attempt, make_plans(list_make1(target), snapshot)))
			written = target;
		if (attempt->order.fires_deferred)
			fire_deferred_triggers();
	}
	return written;
}

/* Compares and writes in rounds until nothing differs, or fails. */
static void
correct_until_exact(Attempt *attempt, bool fires_triggers)
{
	for (int round = 1;; round++)
	{
		const Target *corrected;
		const Target *differed;

		attempt->writing.fires_triggers =
			fires_triggers && round <= TRIGGERED_ROUNDS;
		corrected =
			execute_plans(attempt, effects_corrections(attempt->effects));
		differed = write_differences(attempt);
		if (corrected == NULL && differed == NULL)
			return;
		if (round > TRIGGERED_ROUNDS + 1)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg(
					"cannot put the rows of table \"%s\" back as they were",
					get_rel_name(
						(differed ? differed : corrected)->versioned->table)),
				errdetail("They still differ after being written."));
	}
}

static void
run_attempt(void *argument)
{
	Attempt *attempt = argument;
	Undo *undo = attempt->undo;

	attempt->effects = effects_begin(undo->targets, undo->snapshot);
	attempt->writing.fires_triggers = true;
	attempt->writing.foreign_keys = new_row_store();
	if (attempt->order.by_table)
		write_differences(attempt);
	else
		write_plans(attempt, undo->plans);
	correct_until_exact(attempt, true);

	/* A deferred trigger may check the result, and it may also change it. */
	for (int round = 1; round <= TRIGGERED_ROUNDS && has_deferred_triggers();
		 round++)
	{
		attempt->met_deferred = true;
		fire_deferred_triggers();
		correct_until_exact(attempt, round < TRIGGERED_ROUNDS);
	}
	effects_end(attempt->effects);
	run_foreign_key_checks(attempt->writing.foreign_keys);
}

static bool
order_can_matter(List *targets)
{
	ListCell *cell;

	foreach(cell, targets)
		if (list_length(targets) > 1 &&
			has_user_triggers(((Target *) lfirst(cell))->versioned->table))
			return true;
	return false;
}

/*
 * Tries each order while the writes are refused.  If all fail, the first error
 * is the one to tell.
 */
static void
write_in_some_order(Undo *undo)
{
	Attempt attempt = {.undo = undo, .order = orders[0]};
	ErrorData *error = try_work(run_attempt, &attempt);

	if (error == NULL)
		return;
	for (size_t i = 1; i < lengthof(orders) && order_can_matter(undo->targets);
		 i++)
	{
		attempt.order = orders[i];
		if ((attempt.met_deferred || !attempt.order.fires_deferred) &&
			try_work(run_attempt, &attempt) == NULL)
			return;
	}
	ReThrowError(error);
}

/*
 * Puts the rows back, or fails; not for a dry run.  Returns the number of keys
 * that differed.
 */
int64
undo_apply(Undo *undo)
{
	int64 size = size_of_plans(undo->plans);

	Assert(list_length(undo->plans) == list_length(undo->targets));
	if (size > 0)
		write_in_some_order(undo);

	/* The transaction's snapshot may hide commits from before the call. */
	if (undo->latest != NULL)
	{
		List *plans = make_plans(undo->latest_targets, undo->latest);

		if (size_of_plans(plans) > 0)
			refuse_concurrent_change();
		end_plans(plans);
	}
	return size;
}

/* Frees the plans, targets and snapshots of undo_prepare().  All locks stay. */
void
undo_end(Undo *undo)
{
	ListCell *cell;

	end_plans(undo->plans);
	foreach(cell, list_concat_copy(undo->targets, undo->latest_targets))
		target_end(lfirst(cell));
	UnregisterSnapshot(undo->snapshot);
	UnregisterSnapshot(undo->latest);
}
