// Package vldb is the volume location database: the map of a cluster's nodes,
// volumes, striping rules and exports, and the commands that change it.
//
// A Map never changes. A Command makes the next map from the last one and from
// nothing else: times and keys travel in the command, and ids come from a
// counter in the map. So every copy, and every replay, reaches the same map.
// A command that would break a bound is refused whole, and readers can rely on
// any map that they are given.
//
// This package does no I/O. Package replica logs the commands and keeps the map.
package vldb
