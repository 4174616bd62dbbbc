/*
 * timemap.h
 *	  Periods over other types than times, such as numeric or inet.
 */
#ifndef MVBT_CORE_ROW_TIMEMAP_H
#define MVBT_CORE_ROW_TIMEMAP_H

extern int time_map_of(Oid type);
extern bool range_follows_map(Oid range_type);
extern int64 time_map_value(Oid type, Datum value);

#endif /* MVBT_CORE_ROW_TIMEMAP_H */
