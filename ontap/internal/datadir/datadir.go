// Package datadir is a node's data folder.
//
// One server holds the folder, by a lock that the kernel drops when the process
// ends, so a crash leaves nothing to clean up. Small files are replaced by a
// rename, and are therefore whole after a crash.
package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Default is the folder that is used when none is named.
const Default = "data"

const (
	formatVersion = 1
	formatLine    = "sheaf data folder, format %d\n"

	formatName    = "sheaf.format"
	lockName      = "sheaf.lock"
	portsName     = "ports.json"
	clientsName   = "clients.json"
	socketName    = "admin.sock"
	databaseName  = "vldb"
	aggregateName = "aggregate"
	logbookName   = "logbook"
)

// Dir is a data folder that this process holds.
type Dir struct {
	path string
	lock *os.File
}

// Open locks a folder, after making it if it is missing.
func Open(path string) (*Dir, error) {
	d := &Dir{path: path}
	err := d.open()
	if err == nil {
		return d, nil
	}
	if d.lock != nil {
		_ = d.lock.Close() // nothing of value was written to it
	}
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w: run as the folder's owner, or name another with --data", err)
	}
	return nil, fmt.Errorf("cannot use the data folder %q: %w", path, err)
}

func (d *Dir) open() error {
	if err := makeDir(d.path); err != nil {
		return err
	}
	if err := d.takeLock(); err != nil {
		return err
	}
	if err := d.checkFormat(); err != nil {
		return err
	}
	if _, err := os.Stat(d.Database()); errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(d.Aggregate()); err == nil {
			return fmt.Errorf("its %q is missing, and the volumes in %q cannot be served without it: restore it or, "+
				"in a cluster of several nodes, run `sheaf node replace` on another and start this one with an empty folder", databaseName, aggregateName)
		}
	}
	return makeDir(d.Database()) // it holds the keys of file handles
}

// makeDir makes a folder that only its owner can enter, and that survives a crash.
func makeDir(path string) error {
	info, err := os.Stat(path)
	switch {
	case err == nil && !info.IsDir():
		return errors.New("it is not a folder")
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	parent := filepath.Dir(filepath.Clean(path))
	if parent != filepath.Clean(path) {
		if err := makeDir(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(parent)
}

func (d *Dir) takeLock() (err error) {
	if d.lock, err = os.OpenFile(d.file(lockName), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600); err != nil {
		return err
	}
	switch err := unix.Flock(int(d.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EWOULDBLOCK):
		return fmt.Errorf("it is locked by %s: stop that one, or name another folder with --data", d.holder())
	case err != nil:
		return fmt.Errorf("locking it: %w", err)
	}
	// Of one width, so that it replaces the last without needing room on a full disk.
	_, err = d.lock.WriteAt(fmt.Appendf(nil, "%10d\n", os.Getpid()), 0)
	return err
}

func (d *Dir) holder() string {
	text, _ := io.ReadAll(io.LimitReader(d.lock, 32))
	if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
		return fmt.Sprintf("another server (pid %d)", pid)
	}
	return "another server"
}

func (d *Dir) checkFormat() error {
	text, err := os.ReadFile(d.file(formatName))
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Lstat(d.Database()); err == nil {
			return fmt.Errorf("it holds %q but no %q, so its format is unknown: restore that file, or name another folder", databaseName, formatName)
		}
		return d.replace(formatName, fmt.Appendf(nil, formatLine, formatVersion))
	}
	if err != nil {
		return err
	}
	var version int
	if _, err := fmt.Sscanf(string(text), formatLine, &version); err != nil {
		return fmt.Errorf("its %q reads %.40q, which Sheaf did not write", formatName, text)
	}
	if version != formatVersion {
		return fmt.Errorf("it has format %d, and this release reads format %d: use the release that wrote it", version, formatVersion)
	}
	return nil
}

// Database returns the folder of the node's copy of the VLDB.
func (d *Dir) Database() string { return d.file(databaseName) }

// Aggregate returns the file that is the aggregate of a node without disks.
func (d *Dir) Aggregate() string { return d.file(aggregateName) }

// Logbook returns the folder of the event log and the audit log.
func (d *Dir) Logbook() string { return d.file(logbookName) }

// Clients returns the file that lists the connections to floating addresses.
func (d *Dir) Clients() string { return d.file(clientsName) }

// Close lets another server have the folder.
func (d *Dir) Close() error { return d.lock.Close() }

func (d *Dir) file(name string) string { return filepath.Join(d.path, name) }

func (d *Dir) replace(name string, contents []byte) error {
	f, err := os.OpenFile(d.file(name+".new"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(contents)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), d.file(name)); err != nil {
		return err
	}
	return SyncDir(d.path)
}

// SyncDir makes a folder's entries durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
