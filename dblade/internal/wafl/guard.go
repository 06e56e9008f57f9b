package wafl

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// guardedDisk takes a disk out of service when a write or flush fails. Trying
// again would be a lie: the kernel may have dropped the data, and would report success.
type guardedDisk struct {
	disk.Disk
	log           *slog.Logger
	fault         atomic.Pointer[error]
	read, written atomic.Uint64 // bytes
	begun, ended  atomic.Uint64 // requests
	// Linux tells only one of two overlapping flushes that data was lost.
	flushing sync.Mutex
}

func (d *guardedDisk) err() error {
	if err := d.fault.Load(); err != nil {
		return *err
	}
	return nil
}

func (d *guardedDisk) fail(cause error) error {
	err := fmt.Errorf("%s is out of service: %w", d.Name(), cause)
	if d.fault.CompareAndSwap(nil, &err) {
		d.log.Error("the disk takes no more changes until the server is restarted", "error", err)
	}
	return d.err()
}

func totalLength(buffers [][]byte) (n uint64) {
	for _, buf := range buffers {
		n += uint64(len(buf))
	}
	return n
}

func (d *guardedDisk) Read(at disk.Addr, buffers ...[]byte) error {
	d.read.Add(totalLength(buffers))
	d.begun.Add(1)
	defer d.ended.Add(1)
	return d.Disk.Read(at, buffers...)
}

func (d *guardedDisk) Write(at disk.Addr, buffers ...[]byte) error {
	if err := d.err(); err != nil {
		return err
	}
	d.written.Add(totalLength(buffers))
	d.begun.Add(1)
	defer d.ended.Add(1)
	if err := d.Disk.Write(at, buffers...); err != nil {
		return d.fail(err)
	}
	return nil
}

func (d *guardedDisk) Flush() error {
	d.flushing.Lock()
	defer d.flushing.Unlock()
	if err := d.err(); err != nil {
		return err
	}
	d.begun.Add(1)
	defer d.ended.Add(1)
	if err := d.Disk.Flush(); err != nil {
		return d.fail(err)
	}
	return nil
}
