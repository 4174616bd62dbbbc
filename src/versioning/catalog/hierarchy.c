/*
 * hierarchy.c
 *	  A table and its partitions.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "partitioning/partbounds.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "versioning/catalog/catalog.h"

/* A partition that is being detached belongs to its parent until the end. */
Oid
partition_root(Oid relid)
{
	while (get_rel_relispartition(relid))
		relid = get_partition_parent(relid, true);
	return relid;
}

/*
 * Whether the rows of a relation count among the table's.  Those of a
 * partition don't from the moment that DETACH CONCURRENTLY first commits.
 */
bool
belongs_to_table(Oid relid, Oid table)
{
	List *ancestors;

	if (relid == table)
		return true;
	ancestors = get_partition_ancestors(relid);
	return ancestors != NIL && llast_oid(ancestors) == table;
}

/* The tables that hold the rows of a relation: itself, or its partitions. */
List *
leaf_tables(Oid relid, LOCKMODE mode)
{
	List *members = find_all_inheritors(relid, mode, NULL);
	List *leaves = NIL;
	ListCell *cell;

	foreach(cell, members)
		if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_RELATION)
			leaves = lappend_oid(leaves, lfirst_oid(cell));
	return leaves;
}

/*
 * The condition on a table's rows for being in a partition; NULL for all.  Like
 * a plain TRUNCATE of the partition, it locks nothing above it.
 */
Node *
partition_bounds(Oid relid, Oid table)
{
	List *bounds = NIL;
	Relation root;

	if (relid == table)
		return NULL;
	LockRelationOid(relid, AccessShareLock);
	root = open_unlocked(table);
	while (relid != table)
	{
		Relation parent = open_unlocked(get_partition_parent(relid, true));
		HeapTuple row = SearchSysCacheCopy1(RELOID, ObjectIdGetDatum(relid));
		bool is_null;
		Datum bound =
			SysCacheGetAttr(RELOID, row, Anum_pg_class_relpartbound, &is_null);

		if (!is_null)
			bounds = list_concat(
				bounds,
				map_partition_varattnos(
					get_qual_from_partbound(
						parent, stringToNode(TextDatumGetCString(bound))),
					1, root, parent));
		relid = RelationGetRelid(parent);
		RelationClose(parent);
	}
	RelationClose(root);
	return bounds == NIL ? NULL : (Node *) make_ands_explicit(bounds);
}

bool
relation_has_no_blocks(Oid relid)
{
	List *leaves = leaf_tables(relid, AccessShareLock);
	BlockNumber blocks = 0;
	ListCell *cell;

	foreach(cell, leaves)
	{
		Relation leaf = table_open(lfirst_oid(cell), AccessShareLock);

		blocks |= RelationGetNumberOfBlocks(leaf);
		table_close(leaf, NoLock);
	}
	return blocks == 0;
}

/* Whether it has a row that has committed, or that we have written. */
bool
relation_has_rows(Oid relid)
{
	List *leaves = leaf_tables(relid, AccessShareLock);
	bool found = false;
	ListCell *cell;

	foreach(cell, leaves)
	{
		Relation leaf = table_open(lfirst_oid(cell), AccessShareLock);
		TupleTableSlot *slot = table_slot_create(leaf, NULL);
		TableScanDesc scan =
			table_beginscan_strat(leaf, SnapshotSelf, 0, NULL, true, false);

		found =
			found || table_scan_getnextslot(scan, ForwardScanDirection, slot);
		table_endscan(scan);
		ExecDropSingleTupleTableSlot(slot);
		table_close(leaf, NoLock);
	}
	return found;
}
