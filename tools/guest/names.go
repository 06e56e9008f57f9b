package main

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

func specialFiles() {
	for name, kind := range map[string]uint16{"char": unix.S_IFCHR, "block": unix.S_IFBLK} {
		must(unix.Mknod(name, uint32(kind)|0o640, int(unix.Mkdev(259, 70_000))))
		stat := lstat(name)
		equal("the mode of "+name, stat.Mode, kind|0o640)
		equal("the device of "+name, [2]uint32{stat.Rdev_major, stat.Rdev_minor}, [2]uint32{259, 70_000})
	}

	alice.do(func() { must(unix.Mkfifo("fifo", 0o600)) })
	equal("the mode of fifo", lstat("fifo").Mode, unix.S_IFIFO|0o600)
	hasOwner("fifo", alice.uid, alice.gid)
	must(tryOpen("fifo", unix.O_RDWR))

	listener := get(net.Listen("unix", "socket"))
	equal("the type of socket", lstat("socket").Mode&unix.S_IFMT, unix.S_IFSOCK)
	must(get(net.Dial("unix", "socket")).Close())
	must(listener.Close())

	for _, name := range []string{"char", "block", "fifo"} {
		must(unix.Unlink(name))
	}
	equal("the number of files left", len(list(".")), 0)
}

func links() {
	targets := []string{"x", "../no such/file", strings.Repeat("t", 300), strings.Repeat("long/", 800)}
	for i, target := range targets {
		must(os.Symlink(target, fmt.Sprint("symlink", i)))
	}
	dropCaches()
	for i, target := range targets {
		name := fmt.Sprint("symlink", i)
		equal(name, get(os.Readlink(name)), target)
		equal("the size of "+name, lstat(name).Size, uint64(len(target)))
	}

	must(os.Mkdir("dir", 0o755))
	must(os.WriteFile("first", []byte("old"), 0o644))
	must(os.Link("first", "dir/second"))
	equal("the inode of the second name", lstat("dir/second").Ino, lstat("first").Ino)
	equal("the link count", lstat("first").Nlink, 2)
	must(os.WriteFile("dir/second", []byte("new"), 0o644))
	sameBytes("first", readBack("first"), []byte("new"))
	must(os.Remove("first"))
	equal("the link count", lstat("dir/second").Nlink, 1)
	sameBytes("dir/second", readBack("dir/second"), []byte("new"))

	must(os.Mkdir("dir/sub", 0o755))
	equal("the links of dir", lstat("dir").Nlink, 3)
	must(os.Rename("dir/sub", "moved"))
	equal("the links of dir", lstat("dir").Nlink, 2)
	equal("the parent of moved", readDirectory("moved")[".."], lstat(".").Ino)
}

func names() {
	want := []string{"with space", "ünïcödé 名前", "not utf-8 \xff\xfe", "new\nline", "Case", "case", strings.Repeat("n", 255)}
	for _, name := range want {
		must(createEmpty(name))
	}
	refused(createEmpty(strings.Repeat("n", 256)), unix.ENAMETOOLONG)
	dropCaches()
	equal("the listing", fmt.Sprintf("%q", slices.Sorted(slices.Values(list(".")))), fmt.Sprintf("%q", slices.Sorted(slices.Values(want))))

	for _, dir := range []string{"empty", "full", "full/inner"} {
		must(os.Mkdir(dir, 0o755))
	}
	refused(unix.Rmdir("full"), unix.ENOTEMPTY)
	refused(unix.Rename("empty", "full"), unix.ENOTEMPTY)
	must(unix.Rename("full", "empty"))
	equal("the type of empty/inner", lstat("empty/inner").Mode&unix.S_IFMT, unix.S_IFDIR)

	must(os.WriteFile("new", []byte("replacement"), 0o644))
	must(unix.Rename("new", "case"))
	sameBytes("case", readBack("case"), []byte("replacement"))
	refused(tryOpen("new", unix.O_RDONLY), unix.ENOENT)
}

// dropCaches makes the client forget every name, attribute and page that is not in use.
func dropCaches() {
	unix.Sync()
	must(os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
}
