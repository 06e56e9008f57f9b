package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const recordSize = 8192

// writer works through one mount, with one call under way at a time. That is the
// hard case for a failover: a client that only waits sends nothing to be refused.
type writer struct {
	id      uint64
	dir     string
	file    *os.File
	records int
}

// steady writes and checks through each of the mounts that are its arguments,
// which all show one volume. At the end it reads each file through another mount.
func steady() {
	mounts := os.Args[2:]
	var writers []*writer
	team := crew{breather: 25 * time.Millisecond, roundsPerLap: 5}
	for i, mount := range mounts {
		w := &writer{id: uint64(i), dir: fmt.Sprint(mount, "/steady", i)}
		must(os.Mkdir(w.dir, 0o755))
		w.file = get(os.OpenFile(w.dir+"/records", os.O_CREATE|os.O_RDWR|unix.O_DIRECT, 0o644))
		writers = append(writers, w)
		team.add("writer", mount, w.round)
	}
	team.work()

	for i, w := range writers {
		must(w.file.Close())
		w.dir = fmt.Sprint(mounts[(i+1)%len(mounts)], "/steady", i)
		w.file = get(os.OpenFile(w.dir+"/records", os.O_RDONLY|unix.O_DIRECT, 0))
		for record := range w.records {
			w.verify(record)
		}
		must(w.file.Close())
		equal("the names in "+w.dir, fmt.Sprint(list(w.dir)), "[records]")
		equal("the size of the records", int64(lstat(w.dir+"/records").Size), offsetOf(w.records-1)+recordSize)
	}
}

// round needs three stripes in a row, and changes names in ways that fail if they happen twice.
func (w *writer) round() {
	for range 2 {
		get(w.file.WriteAt(w.content(w.records), offsetOf(w.records)))
		w.records++
	}
	w.verify(rand.IntN(w.records))
	must(tryOpen(w.dir+"/new", unix.O_CREAT|unix.O_EXCL|unix.O_WRONLY))
	must(unix.Rename(w.dir+"/new", w.dir+"/renamed"))
	must(unix.Unlink(w.dir + "/renamed"))
}

// offsetOf lays each record across the next boundary between stripes of a MiB.
func offsetOf(record int) int64 { return int64(record+1)*mib - recordSize/2 }

func (w *writer) content(record int) []byte { return noise(w.id<<32|uint64(record), recordSize) }

func (w *writer) verify(record int) {
	got := make([]byte, recordSize)
	get(w.file.ReadAt(got, offsetOf(record)))
	sameBytes(fmt.Sprintf("record %d in %s", record, w.dir), got, w.content(record))
}
