package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The arguments of these cases are mounts of one volume: for each version, three addresses.
// Locks belong to open files, so one process can be many owners.
const addressesPerVersion = 3

// lockRange locks or unlocks bytes that lie on two members.
func lockRange(file *os.File, kind int16) error {
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: offsetOf(0), Len: recordSize})
}

// lockHolder does I/O under a lock. Linux fails that with EIO once NFSv4 has lost the lock.
type lockHolder struct {
	file   *os.File
	rounds uint64
}

func nameHeldAt(mount, kind string) string { return kind + "-" + filepath.Base(mount) }

func holdAt(mount, kind string) *lockHolder {
	file := get(os.OpenFile(filepath.Join(mount, nameHeldAt(mount, kind)), os.O_CREATE|os.O_RDWR|unix.O_DIRECT, 0o644))
	must(lockRange(file, unix.F_WRLCK))
	return &lockHolder{file: file}
}

func (h *lockHolder) round() {
	h.rounds++
	want, got := noise(h.rounds, recordSize), make([]byte, recordSize)
	get(h.file.WriteAt(want, offsetOf(0)))
	get(h.file.ReadAt(got, offsetOf(0)))
	sameBytes(h.file.Name(), got, want)
}

// release leaves the file open, since closing it would unlock it too.
func (h *lockHolder) release() {
	h.round()
	must(lockRange(h.file, unix.F_UNLCK))
}

// rival is a path to a file that is locked through another mount.
type rival string

func (r rival) open() *os.File { return get(os.OpenFile(string(r), os.O_RDWR, 0)) }

func (r rival) isRefused() {
	file := r.open()
	if err := lockRange(file, unix.F_WRLCK); !errors.Is(err, unix.EAGAIN) {
		fail("locking %s, which is held: got error %v, want %q", r, err, unix.EAGAIN)
	}
	must(file.Close())
}

func (r rival) getsTheLock() {
	file := r.open()
	if err := lockRange(file, unix.F_WRLCK); err != nil {
		fail("locking %s, which is free: %v", r, err)
	}
	must(lockRange(file, unix.F_UNLCK))
	must(file.Close())
}

// holdIdle takes a lock through each mount, and then makes no call until the host's first
// step is over. It gives them up for the second.
func holdIdle() {
	var holders []*lockHolder
	for _, mount := range os.Args[2:] {
		holders = append(holders, holdAt(mount, "idle"))
	}
	pause()
	for _, h := range holders {
		h.release()
	}
	pause()
	for _, h := range holders {
		must(h.file.Close())
	}
}

// locking tells the host which workers lock through NLM.
func locking(kind, mount string) string {
	if strings.HasPrefix(filepath.Base(mount), "3-") {
		return "NLM " + kind
	}
	return kind
}

// contend has a busy holder at each mount, and a third client that locks other files. Rivals
// keep trying for each lock, and those of holdIdle: through the next address with the same version,
// and the one after that with the next version. At the end it pauses for holdIdle to unlock.
func contend() {
	mounts := os.Args[2:]
	team := crew{breather: time.Duration(len(mounts)) * 50 * time.Millisecond, roundsPerLap: 2}
	var holders []*lockHolder
	var rivals []rival
	for i, mount := range mounts {
		h := holdAt(mount, "busy")
		holders = append(holders, h)
		team.add(locking("holder", mount), mount, h.round)
		team.add(locking("third client", mount), mount, func() {
			other := holdAt(mount, "other")
			must(other.file.Close())
		})
		first := i - i%addressesPerVersion
		for _, through := range []string{
			mounts[first+(i+1)%addressesPerVersion],
			mounts[(first+addressesPerVersion)%len(mounts)+(i+2)%addressesPerVersion],
		} {
			for _, kind := range []string{"busy", "idle"} {
				r := rival(filepath.Join(through, nameHeldAt(mount, kind)))
				rivals = append(rivals, r)
				team.add(locking("rival", through), through, r.isRefused)
			}
		}
	}
	team.work()

	for _, h := range holders {
		h.release()
	}
	pause()
	for _, r := range rivals {
		r.getsTheLock()
	}
	for _, h := range holders {
		must(h.file.Close())
	}
}
