package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// user is who a file operation is done as.
type user struct {
	uid, gid int
	groups   []int
}

const staff = 2000

var (
	root  = user{}
	alice = user{1001, 1001, []int{staff}}
	bob   = user{1002, 1002, []int{staff}}
	carol = user{1003, 1003, nil}
)

// do acts as the user. NFS sends the file system ids, which belong to a thread.
func (u user) do(action func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	u.become()
	defer root.become()
	action()
}

func (u user) become() {
	must(unix.Setgroups(u.groups))
	must(unix.Setfsgid(u.gid))
	must(unix.Setfsuid(u.uid))
}

// lstat asks the server, whatever the client has cached.
func lstat(path string) unix.Statx_t {
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &stat)
	if err != nil {
		fail("stat %s: %v", path, err)
	}
	return stat
}

func hasMode(path string, mode uint16) {
	equal("the mode of "+path, fmt.Sprintf("%04o", lstat(path).Mode&0o7777), fmt.Sprintf("%04o", mode))
}

func hasOwner(path string, uid, gid int) {
	stat := lstat(path)
	equal("the owner of "+path, fmt.Sprint(stat.Uid, ":", stat.Gid), fmt.Sprint(uid, ":", gid))
}

func nanoseconds(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }

// tryOpen opens and closes a file. It creates one with mode 0644.
func tryOpen(path string, flags int) error {
	fd, err := unix.Open(path, flags, 0o644)
	if err != nil {
		return fmt.Errorf("open %s: %w", path, err)
	}
	return unix.Close(fd)
}

// createEmpty uses plain system calls, since package os adds several per file.
func createEmpty(path string) error { return tryOpen(path, unix.O_CREAT|unix.O_WRONLY) }

// evict writes a file back and drops the client's copy, so that the next read is the server's.
func evict(file *os.File) {
	must(file.Sync())
	must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// readBack returns a file as the server has it.
func readBack(path string) []byte {
	file := get(os.Open(path))
	evict(file)
	must(file.Close())
	return get(os.ReadFile(path))
}

// noise returns bytes that no server can compress or confuse with a hole.
func noise(seed uint64, length int) []byte {
	var key [32]byte
	copy(key[:], fmt.Sprint(seed))
	data := make([]byte, length)
	get(rand.NewChaCha8(key).Read(data))
	return data
}

func list(dir string) []string {
	file := get(os.Open(dir))
	defer file.Close()
	return get(file.Readdirnames(0))
}
