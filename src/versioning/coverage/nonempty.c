/*
 * nonempty.c
 *	  Noticing that a history has lost its versions.
 *
 * A dump may have a history's state and leave out its rows, or those of one
 * partition.  So a fact names each relation that has versions.  A dump has all
 * the rows of a relation or none, so it is enough to see that none of those is
 * empty.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "versioning/coverage/cache.h"
#include "versioning/coverage/facts.h"
#include "versioning/history/history.h"

static bool
is_listed(List *facts, Oid relid)
{
	ListCell *cell;

	foreach(cell, facts)
		if (((Fact *) lfirst(cell))->relation == relid)
			return true;
	return false;
}

/*
 * A history or one of its partitions has got versions that it will keep.  Two
 * committers may both say so, which does no harm.
 */
void
note_nonempty(Oid history, Oid relid)
{
	if (is_known_nonempty(history, relid))
		return;
	if (!is_listed(facts_about(history, FACT_NONEMPTY, NULL), relid))
		fact_add(history, &(Fact){.kind = FACT_NONEMPTY, .relation = relid});
	coverage_changed(history);
}

/*
 * The partition of open versions, or InvalidOid.  No fact names it, since
 * ordinary deletes from the table empty it.
 */
Oid
open_partition(Oid history)
{
	return get_rel_relkind(history) == RELKIND_PARTITIONED_TABLE
			   ? partition_for(history, NULL)
			   : InvalidOid;
}

/*
 * Makes the facts true again, after versions were added or removed in bulk.
 * Takes the coverage lock.
 */
void
renew_nonempty_facts(Oid history)
{
	Coverage coverage = coverage_for_update(history);
	List *facts = facts_about(history, FACT_NONEMPTY, NULL);
	List *leaves = list_delete_oid(leaf_tables(history, AccessShareLock),
								   open_partition(history));
	bool is_removed = false;
	ListCell *cell;

	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		if (list_member_oid(leaves, fact->relation) &&
			relation_has_rows(fact->relation))
			continue;
		fact_remove(fact);
		is_removed = true;
	}
	foreach(cell, leaves)
		if (!is_listed(facts, lfirst_oid(cell)) &&
			relation_has_rows(lfirst_oid(cell)))
			fact_add(history, &(Fact){.kind = FACT_NONEMPTY,
									  .relation = lfirst_oid(cell)});

	/* Other sessions cache these facts until the state is stored anew. */
	if (is_removed)
		coverage_store(&coverage);
}

/*
 * Whether each relation that a fact names is still the history's, and has rows.
 */
bool
has_its_versions(Oid history)
{
	List *facts = facts_about(history, FACT_NONEMPTY, NULL);
	ListCell *cell;

	foreach(cell, facts)
	{
		Oid relid = ((Fact *) lfirst(cell))->relation;

		if (!relation_exists(relid) || partition_root(relid) != history ||
			!relation_has_rows(relid))
			return false;
	}
	return true;
}
