/*
 * definition.h
 *	  Refusing an index that we could not serve, when it is defined.
 */
#ifndef MVBT_CORE_AM_DEFINITION_H
#define MVBT_CORE_AM_DEFINITION_H

#include "core/row/row.h"

extern void check_index_definition(Oid object);

/* For a tree that is opening an index.  Attributes are counted from 0. */
extern void require_key_class(Relation index, int attribute);
extern void require_time_classes(Relation index, const TimeColumns *time);

#endif /* MVBT_CORE_AM_DEFINITION_H */
