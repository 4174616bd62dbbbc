/*
 * definition.c
 *	  Refusing an index that we could not serve, when it is defined.
 *
 * The server does not ask an access method to build every index that it
 * creates.  A partitioned index has no file, and ALTER COLUMN TYPE may give a
 * new index the file of the old.  So we check each new index as it enters the
 * catalogs.  The library is loaded by then, since the server has called the
 * index's handler.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/dependency.h"
#include "catalog/pg_am.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_class.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "core/am/definition.h"
#include "core/am/kind.h"
#include "core/compat.h"
#include "core/row/row.h"

/* The first entry that makes an operator an order of a B-tree, or InvalidOid */
static Oid
btree_member_for(Oid opno)
{
	CatCList *uses = SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(opno));
	Oid found = InvalidOid;

	for (int i = 0; i < uses->n_members && !OidIsValid(found); i++)
	{
		Form_pg_amop use = (Form_pg_amop) GETSTRUCT(&uses->members[i]->tuple);

		if (use->amopmethod == BTREE_AM_OID &&
			(use->amopstrategy == BTLessStrategyNumber ||
			 use->amopstrategy == BTGreaterStrategyNumber))
			found = use->oid;
	}
	ReleaseCatCacheList(uses);
	return found;
}

/*
 * Builds and merges use tuplesort, which knows an order only by an operator of
 * a B-tree's family.  So there must be one, for as long as the index is there.
 */
static void
depend_on_btree_order(Relation index, int attribute)
{
	Oid type = index->rd_opcintype[attribute];
	bool descending = index->rd_indoption[attribute] & INDOPTION_DESC;
	ObjectAddress self = {RelationRelationId, RelationGetRelid(index)};
	ObjectAddress member = {AccessMethodOperatorRelationId};

	member.objectId = btree_member_for(get_opfamily_member(
		index->rd_opfamily[attribute], type, type,
		descending ? BTGreaterStrategyNumber : BTLessStrategyNumber));
	if (!OidIsValid(member.objectId))
		refuse_column_order(
			index, attribute, ERRCODE_INVALID_OBJECT_DEFINITION,
			"No B-tree operator class has the order of its class.",
			"Create the class for btree, and copy it with "
			"mvbt.add_key_type.");
	recordDependencyOn(&self, &member, DEPENDENCY_NORMAL);
}

/* The classes for arrays and records take any, even of parts with no order. */
static void
require_ordered_parts(Relation index, int attribute)
{
	Oid compare = column_compare_proc(index, attribute);
	Oid type = getBaseType(
		TupleDescAttr(RelationGetDescr(index), attribute)->atttypid);
	TypeCacheEntry *entry;

	if (compare != F_BTARRAYCMP && compare != F_BTRECORDCMP)
		return;
	entry = lookup_type_cache(type, TYPECACHE_CMP_PROC);
	if (!OidIsValid(entry->cmp_proc))
		refuse_column_order(
			index, attribute, ERRCODE_UNDEFINED_FUNCTION,
			psprintf("Type %s has parts that have no order.",
					 format_type_be(type)),
			"Index an expression that has one, such as a cast to "
			"text.");
}

static void
check_new_index(Relation index, const TreeKind *tree)
{
	Store store = tree->open(index);

	Assert(compat_relation_is_locked(RelationGetRelid(index),
									 AccessExclusiveLock));
	for (int i = 0; i < count_ordered_keys(index); i++)
	{
		depend_on_btree_order(index, i);
		require_ordered_parts(index, i);
	}

	/* A file that is taken over must suit the new definition. */
	if (index->rd_rel->relkind == RELKIND_INDEX &&
		RelationGetNumberOfBlocks(index) > 0)
		pfree(store_copy_meta(&store));
}

/*
 * Raise an error if a relation that has just entered the catalogs is an index
 * of ours that its tree can't serve.  Its creator has it open and locked.
 * Called from object_access_hook.
 */
void
check_index_definition(Oid object)
{
	const TreeKind *tree = NULL;
	Relation relation;

	relation = RelationIdGetRelation(object);
	if (!RelationIsValid(relation))
		return;
	if (relation->rd_rel->relkind == RELKIND_INDEX ||
		relation->rd_rel->relkind == RELKIND_PARTITIONED_INDEX)
		tree = tree_kind_of_method(relation->rd_rel->relam);
	if (tree)
	{
		/* This completes the relation's entry.  The server does it next. */
		CommandCounterIncrement();
		check_new_index(relation, tree);
	}
	RelationClose(relation);
}
