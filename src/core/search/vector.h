/*
 * vector.h
 *	  Testing a condition on many rows of a page at once.
 */
#ifndef MVBT_CORE_SEARCH_VECTOR_H
#define MVBT_CORE_SEARCH_VECTOR_H

#include "core/row/row.h"

extern void (*vector_keep_between)(const uint16 *values, uint16 low,
								   uint16 high, int nwords, uint32 *mask);
extern void column_narrow(const Columns *columns, int column, Span span,
						  int first_word, int end_word, uint32 *mask);

#endif /* MVBT_CORE_SEARCH_VECTOR_H */
