package main

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// entries yields the names and inode numbers of a directory as getdents gives them.
func entries(dir string) iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		fd := get(unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY, 0))
		defer unix.Close(fd)
		buf := make([]byte, 8192)
		for {
			records := buf[:get(unix.Getdents(fd, buf))]
			if len(records) == 0 {
				return
			}
			for len(records) > 0 {
				// struct linux_dirent64: inode, cookie, length, type, name.
				length := binary.NativeEndian.Uint16(records[16:])
				if !yield(unix.ByteSliceToString(records[19:length]), binary.NativeEndian.Uint64(records)) {
					return
				}
				records = records[length:]
			}
		}
	}
}

func readDirectory(dir string) map[string]uint64 {
	inodes := map[string]uint64{}
	for name, inode := range entries(dir) {
		inodes[name] = inode
	}
	return inodes
}

// drain lists a directory that holds as many names as its argument, and deletes
// each as it is read. It pauses halfway.
func drain() {
	count, seen := intArg(1), map[string]bool{}
	for name := range entries(".") {
		if name == "." || name == ".." {
			continue
		}
		if seen[name] {
			fail("%q was listed twice", name)
		}
		seen[name] = true
		must(rawUnlink(name))
		if len(seen) == count/2 {
			pause()
			dropCaches()
		}
	}
	equal("the number of names listed", len(seen), count)
	equal("the number of files left", len(list(".")), 0)
}

// rawUnlink bypasses Go's scheduler, whose hand-offs around a call that blocks
// cost the guest more than the call.
func rawUnlink(name string) error {
	path := get(unix.BytePtrFromString(name))
	cwd := unix.AT_FDCWD
	if _, _, errno := unix.RawSyscall(unix.SYS_UNLINKAT, uintptr(cwd), uintptr(unsafe.Pointer(path)), 0); errno != 0 {
		return fmt.Errorf("unlink %s: %w", name, errno)
	}
	return nil
}

// fileIDs checks what a 32-bit program depends on: its stat and readdir fail
// with EOVERFLOW on a larger inode number.
func fileIDs() {
	owners := map[uint64]string{}
	for _, dir := range []string{"a", "b", "a/c"} {
		must(os.Mkdir(dir, 0o755))
		for i := range 200 {
			must(createEmpty(fmt.Sprint(dir, "/", i)))
		}
	}
	dropCaches()
	for _, dir := range []string{".", "a", "b", "a/c"} {
		for name, inode := range readDirectory(dir) {
			path := dir + "/" + name
			if path == "./.." {
				continue
			}
			equal("d_ino of "+path, inode, lstat(path).Ino)
			if inode == 0 || inode > math.MaxUint32 {
				fail("%s has the id %d", path, inode)
			}
			if path != "./." && (name == "." || name == "..") {
				continue
			}
			if other, taken := owners[inode]; taken {
				fail("%s and %s share the id %d", path, other, inode)
			}
			owners[inode] = path
		}
	}
	equal("the number of ids", len(owners), 1+3+3*200)
}
