/*
 * events.h
 *	  Sorting what happens at points in time, within a memory limit.
 *
 * An event is a payload at a point in time, such as the start or end of a row's
 * period.  It belongs to a series, such as the row's group.  Events are ordered
 * by series, then by point.
 *
 * There are two for every row and they are only a few bytes long, so
 * tuplesort's cost for each tuple would be most of an aggregate's time.  Here a
 * batch is sorted by radix, and series are compared once a batch.
 */
#ifndef MVBT_CORE_SORT_EVENTS_H
#define MVBT_CORE_SORT_EVENTS_H

#include "core/row/row.h"

typedef struct Event
{
	Bytes series;
	Point point;
	Bytes payload;
} Event;

/*
 * Is called for series that differ in their bytes.  If it finds two equal, they
 * are one series, and its events come back with the bytes of either.
 */
typedef int (*SeriesOrder)(Bytes a, Bytes b, const void *argument);

typedef struct EventSort EventSort;

extern EventSort *events_begin(int kilobytes, SeriesOrder order,
							   const void *argument);
extern void events_add(EventSort *sort, Bytes series, Point point,
					   Bytes payload);
extern bool events_spilled(const EventSort *sort);
extern bool events_same_series(const EventSort *sort, Bytes a, Bytes b);
extern void events_rewind(EventSort *sort);
extern const Event *events_next(EventSort *sort);
extern void events_end(EventSort *sort);

#endif /* MVBT_CORE_SORT_EVENTS_H */
