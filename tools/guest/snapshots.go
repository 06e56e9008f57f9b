package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

type identity struct{ device, inode uint64 }

// identify does not make the client cross into another file system, as entering would.
func identify(path string) identity {
	var stat unix.Stat_t
	must(unix.Lstat(path, &stat))
	return identity{stat.Dev, stat.Ino}
}

// treesApart walks the current directory and its .snapshot, which hold as many files as the
// argument says. Only links within one tree may share device and inode, however those are learned.
func treesApart() {
	owners := map[identity]string{}
	var walk func(tree, path string, parent identity)
	walk = func(tree, path string, parent identity) {
		id, stat := identify(path), lstat(path)
		isDir := stat.Mode&unix.S_IFMT == unix.S_IFDIR
		if owner, taken := owners[id]; taken && (owner != tree || isDir || stat.Nlink < 2) {
			fail("%s shares device and inode with a file of %s", path, owner)
		}
		if owners[id] = tree; !isDir {
			return
		}
		inodes := readDirectory(path)
		equal("the identity of "+path+" once entered", identify(path+"/."), id)
		equal("d_ino of . in "+path, inodes["."], id.inode)
		if path != "." {
			equal("the parent of "+path, identify(path+"/.."), parent)
			equal("d_ino of .. in "+path, inodes[".."], parent.inode)
		}
		for name, inode := range inodes {
			if child := filepath.Join(path, name); name != "." && name != ".." {
				equal("d_ino of "+child, inode, identify(child).inode)
				if path == ".snapshot" {
					tree = child
				}
				walk(tree, child, id)
			}
		}
	}
	dropCaches()
	walk(".", ".", identity{})
	walk(".snapshot", ".snapshot", identify("."))
	equal("the number of files", len(owners), intArg(1))
}

// readOnlyTree tries each kind of change in a snapshot, the argument, of the current
// directory. Both have a file and an empty directory, by those names.
func readOnlyTree() {
	in := func(name string) string { return arg(1) + "/" + name }
	for _, err := range []error{
		createEmpty(in("new")), os.Mkdir(in("new"), 0o755), os.Symlink("file", in("new")), unix.Mkfifo(in("new"), 0o644),
		unix.Unlink(in("file")), unix.Rmdir(in("empty")), unix.Rename(in("file"), in("new")), os.Link("file", in("new")),
		os.Chmod(in("file"), 0o600), os.Chown(in("file"), 5, 5), os.Chtimes(in("file"), time.Now(), time.Now()),
		os.Mkdir(in("../new"), 0o755), unix.Rmdir(arg(1)), unix.Rename(arg(1), in("../new")),
		unix.Rmdir(".snapshot"), unix.Rename(".snapshot", "new"), unix.Rename("empty", ".snapshot"),
	} {
		refused(err, unix.EROFS)
	}
	// The client answers these itself, from what ACCESS told it, except that NFSv4 sends an open to the server.
	if version() == "3" {
		refused(tryOpen(in("file"), unix.O_WRONLY), unix.EACCES)
	} else {
		refused(tryOpen(in("file"), unix.O_WRONLY), unix.EROFS)
	}
	refused(unix.Access(in("file"), unix.W_OK), unix.EACCES)

	refused(os.Link(in("file"), "new"), unix.EXDEV)
	refused(unix.Rename(in("file"), "new"), unix.EXDEV)
	refused(unix.Rename("file", in("new")), unix.EXDEV)
	refused(os.Mkdir(".snapshot", 0o755), unix.EEXIST)
	refused(os.Link("file", ".snapshot"), unix.EEXIST)
}

// seesRestore keeps a file open and cached while the host restores it, at a pause, to
// the contents of argument 2, and its size and mtime. Argument 3 is the file in another
// mount, which keeps it open for writing: Linux trusts its cache of such a file.
func seesRestore() {
	name, want := arg(1), get(os.ReadFile(arg(2)))
	mtime := get(os.Stat(arg(2))).ModTime() // as in the snapshot, so only ctime can tell
	newer := noise(uint64(time.Now().UnixNano()), len(want))
	must(os.WriteFile(name, newer, 0o644))
	must(os.Chtimes(name, time.Time{}, mtime))
	file, got := get(os.Open(name)), make([]byte, len(want))
	defer file.Close()
	writer := get(os.OpenFile(arg(3), os.O_WRONLY|unix.O_DIRECT, 0))
	get(file.ReadAt(got, 0))
	sameBytes("the file before the restore", got, newer)
	before := lstat(name)

	pause()
	// Opening a file always asks the server, so nothing has to expire.
	sameBytes("the file opened anew", get(os.ReadFile(name)), want)
	get(file.ReadAt(got, 0))
	sameBytes("the file that stayed open", got, want)
	after := lstat(name)
	equal("its inode", after.Ino, before.Ino)
	if nanoseconds(after.Ctime) <= nanoseconds(before.Ctime) {
		fail("its ctime went from %v to %v", before.Ctime, after.Ctime)
	}
	get(fmt.Fprint(writer, "written on"))
	must(writer.Close())
	copy(want, "written on")
	sameBytes("the file after a write", readBack(name), want)
}

// topUp takes the space that is left after a large write was refused, down to the last empty file.
func topUp() {
	file := get(os.OpenFile("crumbs", os.O_CREATE|os.O_WRONLY|unix.O_DIRECT, 0o644))
	defer file.Close()
	var err error
	for _, size := range []int{64 << 10, 4 << 10} {
		for data := noise(1, size); err == nil; {
			_, err = file.Write(data)
		}
		refused(err, unix.ENOSPC)
		err = nil
	}
	for n := 0; err == nil; n++ {
		err = createEmpty(fmt.Sprint("crumb", n))
	}
	refused(err, unix.ENOSPC)
}
