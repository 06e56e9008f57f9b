// Package offheap reserves memory that the garbage collector neither scans nor
// counts. It is in huge pages where the kernel allows, which a disk takes as one
// segment in place of hundreds.
package offheap
