package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// rangeLocks locks one file through two mounts, so that only the server can see a conflict. The first
// owner is the process and the second an open file. It pauses while the second waits for the first.
//
//	guest range-locks FILE SAME-FILE
func rangeLocks() {
	first, second := get(os.OpenFile(arg(1), os.O_RDWR|os.O_CREATE, 0o666)), get(os.OpenFile(arg(2), os.O_RDWR, 0))
	lock := func(f *os.File, command int, kind int16, start, length int64) error {
		return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
	}
	must(lock(first, unix.F_SETLK, unix.F_WRLCK, 10, 20))
	must(lock(second, unix.F_OFD_SETLK, unix.F_RDLCK, 30, 0))
	refused(lock(second, unix.F_OFD_SETLK, unix.F_RDLCK, 29, 1), unix.EAGAIN)
	rival := unix.Flock_t{Type: unix.F_RDLCK}
	must(unix.FcntlFlock(second.Fd(), unix.F_OFD_GETLK, &rival))
	equal("the lock in the way", [...]int64{int64(rival.Type), rival.Start, rival.Len}, [...]int64{unix.F_WRLCK, 10, 20})

	woken := make(chan error)
	go func() {
		err := lock(second, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0)
		for err == unix.EINTR { //nolint:errorlint // a bare errno
			err = lock(second, unix.F_OFD_SETLKW, unix.F_WRLCK, 0, 0)
		}
		woken <- err
	}()
	pause()
	must(first.Close())
	must(<-woken)
	first = get(os.Open(arg(1)))
	refused(lock(first, unix.F_SETLK, unix.F_RDLCK, 1<<40, 1), unix.EAGAIN)
	must(second.Close())
}
