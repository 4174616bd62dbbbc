/*
 * definition.h
 *	  Checking the definitions of indexes and of operator classes.
 */
#ifndef MVBT_CORE_AM_DEFINITION_H
#define MVBT_CORE_AM_DEFINITION_H

/* definition.c */
extern void check_index_definition(Oid object);

/* validate.c */
extern bool opclass_validate(Oid opclass);

#endif /* MVBT_CORE_AM_DEFINITION_H */
