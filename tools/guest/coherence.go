package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// elsewhere returns a name through the case's first argument, which is the current
// directory on a second mount with caches of its own.
func elsewhere(name string) string { return filepath.Join(arg(1), name) }

// staleHandle holds files open while another client deletes them, until one of
// their inode numbers is given to a new file. NFSv4 keeps a file that is open, so
// there it holds only their handles.
func staleHandle() {
	flags := unix.O_PATH
	if version() == "3" {
		flags = os.O_RDWR | unix.O_DIRECT
	}
	held := map[uint64]*os.File{}
	for i := range 50 {
		name := fmt.Sprint("old", i)
		must(os.WriteFile(name, []byte("old"), 0o644))
		held[lstat(name).Ino] = get(os.OpenFile(name, flags, 0))
		must(os.Remove(elsewhere(name)))
	}
	pause()

	var old *os.File
	var name string
	created := 0
	if !eventually(func() bool {
		created++
		name = elsewhere(fmt.Sprint("new", created))
		must(os.WriteFile(name, []byte("new"), 0o644))
		old = held[lstat(name).Ino]
		return old != nil
	}) {
		fail("none of %d new files reused an inode number, so this case shows nothing", created)
	}
	if flags != unix.O_PATH {
		_, err := old.WriteAt([]byte("bad"), 0)
		refused(err, unix.ESTALE)
		_, err = old.ReadAt(make([]byte, 3), 0)
		refused(err, unix.ESTALE)
	}
	refused(unix.Statx(int(old.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)), unix.ESTALE)
	refused(os.Truncate(fmt.Sprint("/proc/self/fd/", old.Fd()), 0), unix.ESTALE)
	sameBytes(name, readBack(name), []byte("new"))
}

func openAndDeleted() {
	data := noise(1, mib)
	must(os.Mkdir("dir", 0o755))
	must(os.WriteFile("dir/file", data[:mib/2], 0o644))
	file := get(os.OpenFile("dir/file", os.O_RDWR, 0))
	must(os.Remove("dir/file"))
	pause()

	get(file.WriteAt(data[mib/2:], mib/2))
	evict(file)
	got := make([]byte, mib)
	get(file.ReadAt(got, 0))
	sameBytes("the deleted file", got, data)
	must(file.Close())
	// Linux renamed the file, and removes that name in the background after the close.
	eventually(func() bool { return len(list("dir")) == 0 })
	must(unix.Rmdir("dir"))
	equal("the number of files left", len(list(".")), 0)
}

// closeToOpen keeps the size the same, so that only the times tell the reader of a change.
// Its second argument is the number of rounds.
func closeToOpen() {
	must(createEmpty("file"))
	paths := [2]string{"file", elsewhere("file")}
	for round := range intArg(2) {
		writer, reader := paths[round/3%2], paths[1-round/3%2]
		data := noise(uint64(round), 6000)
		file := get(os.OpenFile(writer, os.O_WRONLY, 0))
		get(file.Write(data))
		must(file.Close())
		sameBytes(fmt.Sprint(reader, " in round ", round), get(os.ReadFile(reader)), data)
	}
}

// attributes makes as many writes as its argument, as fast as it can. NFSv3 has no
// change attribute but ctime, so that has to grow each time, also over the pause halfway.
func attributes() {
	rounds := intArg(1)
	fd := get(unix.Open("file", unix.O_CREAT|unix.O_WRONLY|unix.O_DIRECT, 0o644))
	before := lstat("file")
	for round := 1; round <= rounds; round++ {
		// Every other write leaves the size as it is.
		get(unix.Pwrite(fd, []byte{byte(round)}, int64(round/2)))
		after := lstat("file")
		equal("the size after a write", after.Size, uint64(round/2+1))
		if nanoseconds(after.Ctime) <= nanoseconds(before.Ctime) {
			fail("write %d took ctime from %d to %d", round, nanoseconds(before.Ctime), nanoseconds(after.Ctime))
		}
		if after.Mtime == before.Mtime {
			fail("write %d left mtime at %d", round, nanoseconds(after.Mtime))
		}
		before = after
		if round == rounds/2 {
			pause()
		}
	}
	must(unix.Close(fd))
}

// useOpen writes to a deleted file that it inherits as the descriptor in argument 1, and
// compares it with the local file in argument 2, which gets the same write.
func useOpen() {
	file, local := os.NewFile(uintptr(intArg(1)), "the deleted file"), get(os.OpenFile(arg(2), os.O_RDWR, 0))
	data := noise(uint64(time.Now().UnixNano()), 2*mib)
	want := get(io.ReadAll(local))
	got := make([]byte, len(want))
	evict(file)
	get(file.ReadAt(got, 0))
	sameBytes(file.Name(), got, want)
	get(file.WriteAt(data, mib/2))
	get(local.WriteAt(data, mib/2))
	must(errors.Join(file.Sync(), local.Close()))
}
