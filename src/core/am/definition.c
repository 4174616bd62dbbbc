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

static void
refuse_column(Relation index, int attribute, int code, const char *detail,
			  const char *hint)
{
	Form_pg_attribute column =
		TupleDescAttr(RelationGetDescr(index), attribute);

	ereport(ERROR,
			(errcode(code),
			 errmsg("index \"%s\" cannot order column \"%s\"",
					RelationGetRelationName(index), NameStr(column->attname)),
			 errdetail_internal("%s", detail), errhint("%s", hint)));
}

static Oid
compare_function(Relation index, int attribute)
{
	return index_getprocid(index, attribute + 1, OPCLASS_COMPARE_PROC);
}

/*
 * The classes for patterns order by bytes, but their "=" goes by the collation.
 * The server knows that of the B-tree's classes, and not of our copies.
 */
void
require_key_class(Relation index, int attribute)
{
	Oid compare = compare_function(index, attribute);
	Oid collation = index->rd_indcollation[attribute];

	if (!OidIsValid(compare))
		refuse_column(index, attribute, ERRCODE_INVALID_OBJECT_DEFINITION,
					  "Its operator class has no comparison function.",
					  "Copy a B-tree's class with mvbt.add_key_type.");
	if ((compare == F_BTTEXT_PATTERN_CMP ||
		 compare == F_BTBPCHAR_PATTERN_CMP) &&
		OidIsValid(collation) && !get_collation_isdeterministic(collation))
		refuse_column(index, attribute, ERRCODE_FEATURE_NOT_SUPPORTED,
					  "An operator class for patterns does not support "
					  "nondeterministic collations.",
					  "Define the index with the default operator class, or "
					  "with COLLATE \"C\".  If it exists, drop it first.");
}

/* A search reads the strategies on a period in the usual order of times. */
void
require_time_classes(Relation index, const TimeColumns *time)
{
	Oid type = time->is_pair ? time->element_type : time->range_type;
	Oid usual = lookup_type_cache(type, TYPECACHE_CMP_PROC)->cmp_proc;

	for (int i = time->first; i <= time->first + time->is_pair; i++)
		if (compare_function(index, i) != usual ||
			!ordinal_family_is_standard(index->rd_opfamily[i], type))
			refuse_column(index, i, ERRCODE_FEATURE_NOT_SUPPORTED,
						  "It is part of the period, and its operator class "
						  "does not have the usual order of times.",
						  "Define the index with the default operator class "
						  "for the period.  If it exists, drop it first.");
}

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
		refuse_column(index, attribute, ERRCODE_INVALID_OBJECT_DEFINITION,
					  "No B-tree operator class has the order of its class.",
					  "Create the class for btree, and copy it with "
					  "mvbt.add_key_type.");
	recordDependencyOn(&self, &member, DEPENDENCY_NORMAL);
}

/* The classes for arrays and records take any, even of parts with no order. */
static void
require_ordered_parts(Relation index, int attribute)
{
	Oid compare = compare_function(index, attribute);
	Oid type = getBaseType(
		TupleDescAttr(RelationGetDescr(index), attribute)->atttypid);
	TypeCacheEntry *entry;

	if (compare != F_BTARRAYCMP && compare != F_BTRECORDCMP)
		return;
	entry = lookup_type_cache(type, TYPECACHE_CMP_PROC);
	if (!OidIsValid(entry->cmp_proc))
		refuse_column(index, attribute, ERRCODE_UNDEFINED_FUNCTION,
					  psprintf("Type %s has parts that have no order.",
							   format_type_be(type)),
					  "Index an expression that has one, such as a cast to "
					  "text.");
}

static void
check_new_index(Relation index, const TreeKind *tree)
{
	Store store = tree->open(index);

	for (int i = 0; i < IndexRelationGetNumberOfKeyAttributes(index); i++)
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
 * Called for each relation that has just entered the catalogs.  Its creator has
 * it open and locked.  Any but an index of ours is passed over.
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
