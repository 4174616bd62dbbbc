/*
 * hierarchy.c
 *	  A table together with its partitions.
 *
 * A leaf is a relation that stores rows: a plain table, or a partition that is
 * not partitioned itself.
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

/*
 * The topmost ancestor of a partition, or any other relation itself.  A
 * partition that is being detached keeps its parent until the command ends.
 */
Oid
partition_root(Oid relid)
{
	while (get_rel_relispartition(relid))
		relid = get_partition_parent(relid, true);
	return relid;
}

/*
 * Whether a relation is the table or one of its partitions.  Unlike
 * partition_root(), this leaves out a partition from the moment that DETACH
 * CONCURRENTLY first commits: its rows are then no longer the table's.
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

/* The leaves of a relation.  Its partitions get locked in "mode". */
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
 * The condition, over the table's columns, for a row to be in a partition; NULL
 * if all are.  It locks the partition, but like a plain TRUNCATE of that,
 * nothing above it.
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

/* Whether the files of all its leaves are empty.  Locks the leaves. */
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

/*
 * Whether it has a row that has committed, or that we have written, at any
 * isolation level.  Locks the leaves.
 */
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
