/*
 * validate.c
 *	  Checking an operator class of ours, which must mirror one of the B-tree's.
 *
 * Each fault is reported at level INFO, as the server's own checks do.
 */
#include "postgres.h"

#include "access/amvalidate.h"
#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_am.h"
#include "catalog/pg_amop.h"
#include "catalog/pg_amproc.h"
#include "catalog/pg_opclass.h"
#include "catalog/pg_type.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "core/am/definition.h"
#include "core/row/row.h"

static bool
complain(Form_pg_opclass opclass, const char *member, const char *fault)
{
	ereport(INFO, (errcode(ERRCODE_INVALID_OBJECT_DEFINITION),
				   errmsg("in the family of operator class \"%s\", %s %s",
						  NameStr(opclass->opcname), member, fault)));
	return false;
}

static bool
validate_function(Form_pg_opclass opclass, Form_pg_amproc member)
{
	const char *name = format_procedure(member->amproc);
	bool fits;

	if (member->amprocnum == OPCLASS_COMPARE_PROC)
		fits = check_amproc_signature(member->amproc, INT4OID, true, 2, 2,
									  member->amproclefttype,
									  member->amprocrighttype);
	else if (member->amprocnum == OPCLASS_SORT_SUPPORT_PROC)
		fits = check_amproc_signature(member->amproc, VOIDOID, true, 1, 1,
									  INTERNALOID);
	else
		return complain(opclass, name, "has an invalid support number");
	if (!fits)
		return complain(opclass, name, "has the wrong signature");
	return OidIsValid(get_opfamily_member(
			   opclass->opcfamily, member->amproclefttype,
			   member->amprocrighttype, BTEqualStrategyNumber)) ||
		   complain(opclass, name, "has no operators");
}

/* Builds sort, and the planner reasons, by what an operator means to btree. */
static bool
means_the_same_to_btree(Form_pg_amop member, Oid function)
{
	CatCList *uses =
		SearchSysCacheList1(AMOPOPID, ObjectIdGetDatum(member->amopopr));
	bool found = false;

	for (int i = 0; i < uses->n_members; i++)
	{
		Form_pg_amop use = (Form_pg_amop) GETSTRUCT(&uses->members[i]->tuple);

		found |= use->amopmethod == BTREE_AM_OID &&
				 use->amopstrategy == member->amopstrategy &&
				 get_opfamily_proc(use->amopfamily, use->amoplefttype,
								   use->amoprighttype,
								   OPCLASS_COMPARE_PROC) == function;
	}
	ReleaseCatCacheList(uses);
	return found;
}

/*
 * A comparison needs its function, and the other four operators of its types.
 */
static bool
validate_comparison(Form_pg_opclass opclass, Form_pg_amop member,
					const char *name)
{
	Oid left = member->amoplefttype;
	Oid right = member->amoprighttype;
	Oid function = get_opfamily_proc(opclass->opcfamily, left, right,
									 OPCLASS_COMPARE_PROC);

	if (!OidIsValid(function))
		return complain(opclass, name, "has no comparison function");
	for (int strategy = 1; strategy <= BTMaxStrategyNumber; strategy++)
		if (!OidIsValid(get_opfamily_member(opclass->opcfamily, left, right,
											(int16) strategy)))
			return complain(opclass, name,
							"lacks some of the other comparisons of its types");
	if (!OidIsValid(get_opfamily_proc(opclass->opcfamily, right, right,
									  OPCLASS_COMPARE_PROC)))
		return complain(opclass, name, "has no function to sort its arguments");
	return means_the_same_to_btree(member, function) ||
		   complain(opclass, name,
					"has this strategy and function in no btree family");
}

/* A search never calls these, but goes by their strategy numbers alone. */
static bool
is_range_operator(Form_pg_amop member)
{
	static const char *const names[] = {"<<",  "&<", "&&", "&>", ">>",
										"-|-", "@>", "<@", "@>"};
	int strategy = member->amopstrategy;
	Oid argument = strategy == RANGE_HOLDS_AT ? ANYELEMENTOID : ANYRANGEOID;

	if (strategy == EITHER_WITHIN_STRATEGY &&
		get_opcode(member->amopopr) == F_RANGE_CONTAINED_BY)
		return true;
	if (strategy > RANGE_HOLDS_AT &&
		strategy - MULTIRANGE_STRATEGY_OFFSET < RANGE_HOLDS_AT)
	{
		strategy -= MULTIRANGE_STRATEGY_OFFSET;
		argument = ANYMULTIRANGEOID;
	}
	return strategy >= RANGE_BEFORE && strategy <= RANGE_HOLDS_AT &&
		   member->amopopr < FirstNormalObjectId &&
		   (member->amoplefttype == ANYRANGEOID ||
			member->amoplefttype == ANYMULTIRANGEOID) &&
		   member->amoprighttype == argument &&
		   strcmp(get_opname(member->amopopr),
				  names[strategy - RANGE_BEFORE]) == 0;
}

static bool
validate_operator(Form_pg_opclass opclass, Form_pg_amop member)
{
	const char *name = format_operator(member->amopopr);

	if (member->amoppurpose != AMOP_SEARCH)
		return complain(opclass, name, "is an ordering operator");
	if (!check_amop_signature(member->amopopr, BOOLOID, member->amoplefttype,
							  member->amoprighttype))
		return complain(opclass, name, "has the wrong signature");
	if (member->amopstrategy <= BTMaxStrategyNumber)
		return validate_comparison(opclass, member, name);

	/* No query can name an operator on "internal"; see index_marker. */
	return member->amoplefttype == INTERNALOID || is_range_operator(member) ||
		   complain(opclass, name, "has an invalid strategy number");
}

static bool
validate_family(Form_pg_opclass opclass)
{
	Datum family = ObjectIdGetDatum(opclass->opcfamily);
	CatCList *functions = SearchSysCacheList1(AMPROCNUM, family);
	CatCList *operators = SearchSysCacheList1(AMOPSTRATEGY, family);
	bool valid = true;

	for (int i = 0; i < functions->n_members; i++)
		valid &= validate_function(
			opclass, (Form_pg_amproc) GETSTRUCT(&functions->members[i]->tuple));
	for (int i = 0; i < operators->n_members; i++)
		valid &= validate_operator(
			opclass, (Form_pg_amop) GETSTRUCT(&operators->members[i]->tuple));
	ReleaseCatCacheList(operators);
	ReleaseCatCacheList(functions);
	return valid;
}

/* The amvalidate of all three access methods */
bool
opclass_validate(Oid opclass)
{
	HeapTuple tuple = SearchSysCache1(CLAOID, ObjectIdGetDatum(opclass));
	Form_pg_opclass form;
	bool valid;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for operator class %u", opclass);
	form = (Form_pg_opclass) GETSTRUCT(tuple);
	valid = validate_family(form);
	if (form->opcintype != ANYELEMENTOID &&
		!OidIsValid(get_opfamily_member(form->opcfamily, form->opcintype,
										form->opcintype, BTLessStrategyNumber)))
		valid = complain(form, "the class's own type", "has no comparisons");
	ReleaseSysCache(tuple);
	return valid;
}

PG_FUNCTION_INFO_V1(index_marker);

/*
 * The function of the private operators that carry a test, a bound or an order
 * from the planner to an index.  It is always true: wherever the executor might
 * check an index condition again, the clause that it came from stays in the
 * plan as a filter.
 */
Datum
index_marker(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(true);
}
