package disk

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// hostMargin is the space that a growing file leaves to the rest of its file
// system, which also holds the VLDB.
const hostMargin = 128 << 20

// File is a Disk on a regular file or a block device.
type File struct {
	file     *os.File
	fd       int
	growable bool
	blocks   atomic.Uint64
}

// OpenFile opens a disk for this process alone. It bypasses the kernel's cache
// where the file system allows that. Only a growable disk is ever created.
func OpenFile(path string, growable, create bool) (*File, error) {
	flags := os.O_RDWR
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		if info.Mode().Type() != fs.ModeDevice {
			return nil, fmt.Errorf("%s is neither a file nor a block device", path)
		}
		flags, growable = flags|os.O_EXCL, false // the kernel refuses a mounted device
	} else if growable && create {
		flags |= os.O_CREATE
	}
	file, err := os.OpenFile(path, flags|unix.O_DIRECT, 0o600)
	if errors.Is(err, unix.EINVAL) {
		file, err = os.OpenFile(path, flags, 0o600)
	}
	if err != nil {
		return nil, err
	}
	f := &File{file: file, fd: int(file.Fd()), growable: growable}
	if err := f.claim(flags&os.O_CREATE != 0); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return f, nil
}

func (f *File) claim(created bool) error {
	if err := unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%s is in use by another server", f.Name())
	} else if err != nil {
		return f.wrap("lock", err)
	}
	size, err := f.file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	f.blocks.Store(uint64(size) / BlockSize)
	if !created {
		return nil
	}
	folder, err := os.Open(filepath.Dir(f.Name()))
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Read implements Disk.
func (f *File) Read(at Addr, buffers ...[]byte) error {
	return f.wrap("read", transfer(unix.Preadv, f.fd, at, buffers))
}

// Write implements Disk.
func (f *File) Write(at Addr, buffers ...[]byte) error {
	return f.wrap("write", transfer(unix.Pwritev, f.fd, at, buffers))
}

func transfer(call func(int, [][]byte, int64) (int, error), fd int, at Addr, buffers [][]byte) error {
	offset := int64(at) * BlockSize
	for len(buffers) > 0 {
		n, err := call(fd, buffers, offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrUnexpectedEOF
		}
		offset += int64(n)
		for len(buffers) > 0 && n >= len(buffers[0]) {
			n, buffers = n-len(buffers[0]), buffers[1:]
		}
		if n > 0 {
			buffers = append([][]byte{buffers[0][n:]}, buffers[1:]...)
		}
	}
	return nil
}

// Flush implements Disk.
func (f *File) Flush() error {
	for {
		if err := unix.Fdatasync(f.fd); !errors.Is(err, unix.EINTR) {
			return f.wrap("flush", err)
		}
	}
}

// Blocks implements Disk.
func (f *File) Blocks() uint64 { return f.blocks.Load() }

// Room implements Disk.
func (f *File) Room() uint64 {
	var stat unix.Statfs_t
	if !f.growable || unix.Fstatfs(f.fd, &stat) != nil {
		return 0
	}
	free := stat.Bavail * uint64(stat.Bsize)
	return (max(free, hostMargin) - hostMargin) / BlockSize
}

// Grow implements Disk. Calls must not overlap.
func (f *File) Grow(blocks uint64) error {
	from, to := int64(f.Blocks())*BlockSize, int64(blocks)*BlockSize
	err := unix.Fallocate(f.fd, 0, from, to-from)
	for errors.Is(err, unix.EINTR) {
		err = unix.Fallocate(f.fd, 0, from, to-from)
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = unix.Ftruncate(f.fd, to)
	}
	if err == nil {
		f.blocks.Store(blocks)
	}
	return f.wrap("grow", err)
}

// Name implements Disk.
func (f *File) Name() string { return f.file.Name() }

// Close releases the disk without flushing it.
func (f *File) Close() error { return f.file.Close() }

func (f *File) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: f.Name(), Err: err}
}
