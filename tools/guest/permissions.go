package main

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func access() {
	alice.do(func() {
		must(os.WriteFile("file", []byte("secret"), 0o640))
		must(os.Chown("file", -1, staff))
		must(os.Mkdir("private", 0o700))
		must(createEmpty("private/inner"))
		must(os.Mkdir("searchable", 0o711))
		must(createEmpty("searchable/inner"))
		must(os.WriteFile("others-only", nil, 0o006))
		// Only the owner's bits count for the owner.
		refused(tryOpen("others-only", unix.O_RDONLY), unix.EACCES)

		// The mode is checked at open, so what is open stays writable.
		file := get(os.OpenFile("read-only", os.O_CREATE|os.O_RDWR, 0o444))
		get(file.WriteString("written"))
		must(file.Truncate(5))
		must(file.Close())
		sameBytes("read-only", readBack("read-only"), []byte("writt"))
		refused(tryOpen("read-only", unix.O_WRONLY), unix.EACCES)
	})
	bob.do(func() {
		sameBytes("file", readBack("file"), []byte("secret"))
		refused(tryOpen("file", unix.O_WRONLY), unix.EACCES)
		refused(os.Truncate("file", 0), unix.EACCES)
		refused(os.Chmod("file", 0o666), unix.EPERM)
		refused(tryOpen("private/inner", unix.O_RDONLY), unix.EACCES)
		must(tryOpen("searchable/inner", unix.O_RDONLY))
		refused(tryOpen("searchable", unix.O_RDONLY), unix.EACCES)
		refused(createEmpty("searchable/new"), unix.EACCES)
		refused(os.Remove("searchable/inner"), unix.EACCES)
	})
	carol.do(func() {
		refused(tryOpen("file", unix.O_RDONLY), unix.EACCES)
		must(tryOpen("others-only", unix.O_RDWR))
	})
	must(tryOpen("private/inner", unix.O_RDWR))
}

func sticky() {
	carol.do(func() {
		must(unix.Mkdir("tmp", 0o1777))
		hasMode("tmp", 0o1777)
	})
	alice.do(func() {
		for _, name := range []string{"tmp/a", "tmp/b", "tmp/c"} {
			must(os.WriteFile(name, nil, 0o666))
		}
	})
	bob.do(func() {
		must(createEmpty("tmp/mine"))
		refused(unix.Unlink("tmp/a"), unix.EPERM)
		refused(unix.Rename("tmp/a", "tmp/taken"), unix.EPERM)
		refused(unix.Rename("tmp/mine", "tmp/a"), unix.EPERM)
		must(unix.Unlink("tmp/mine"))
	})
	alice.do(func() { must(unix.Unlink("tmp/a")) })
	carol.do(func() { must(unix.Unlink("tmp/b")) })
	must(unix.Unlink("tmp/c"))
	equal("the number of files left", len(list("tmp")), 0)
}

func setgidDirectory() {
	must(os.Mkdir("shared", 0o777))
	must(os.Chown("shared", 0, staff))
	must(unix.Chmod("shared", 0o2777))
	must(os.Mkdir("plain", 0o777))
	carol.do(func() {
		must(createEmpty("shared/file"))
		must(os.Mkdir("shared/dir", 0o755))
		must(os.Symlink("file", "shared/link"))
		for _, name := range []string{"shared/file", "shared/dir", "shared/link"} {
			hasOwner(name, carol.uid, staff)
		}
		hasMode("shared/file", 0o644)
		hasMode("shared/dir", 0o2755)

		// She is not in the group, so she cannot make a program that runs as it.
		must(unix.Chmod("shared/file", 0o2755))
		hasMode("shared/file", 0o755)

		must(createEmpty("plain/file"))
		hasOwner("plain/file", carol.uid, carol.gid)
	})
}

func setuidCleared() {
	overwrite := func(name string) {
		file := get(os.OpenFile(name, os.O_WRONLY, 0))
		get(file.WriteString("x"))
		must(file.Close())
	}
	for _, c := range []struct {
		name   string
		who    user
		change func(name string)
		after  uint16
	}{
		{"written-by-other", bob, overwrite, 0o777},
		{"written-by-owner", alice, overwrite, 0o777},
		{"written-by-root", root, overwrite, 0o6777},
		{"truncated", bob, func(name string) { must(os.Truncate(name, 1)) }, 0o777},
		{"given-away", root, func(name string) { must(os.Chown(name, bob.uid, -1)) }, 0o777},
		{"regrouped", alice, func(name string) { must(os.Chown(name, -1, staff)) }, 0o777},
	} {
		alice.do(func() {
			must(os.WriteFile(c.name, []byte("program"), 0o777))
			must(unix.Chmod(c.name, 0o6777))
			hasMode(c.name, 0o6777)
		})
		c.who.do(func() { c.change(c.name) })
		hasMode(c.name, c.after)
	}
}

func owners() {
	must(createEmpty("file"))
	for _, id := range [][2]int{{1234, 5678}, {4_000_000_000, 4_000_000_001}, {alice.uid, alice.gid}} {
		must(os.Chown("file", id[0], id[1]))
		hasOwner("file", id[0], id[1])
	}
	alice.do(func() {
		refused(os.Chown("file", bob.uid, -1), unix.EPERM)
		refused(os.Chown("file", -1, carol.gid), unix.EPERM)
		must(os.Chown("file", -1, staff))
	})
	bob.do(func() { refused(os.Chown("file", -1, bob.gid), unix.EPERM) })
	hasOwner("file", alice.uid, staff)

	must(os.Symlink("file", "link"))
	must(os.Lchown("link", 7, 8))
	hasOwner("link", 7, 8)
	hasOwner("file", alice.uid, staff)
}

func times() {
	atime, mtime := time.Unix(1_000_000_000, 123_456_789), time.Unix(3_000_000_000, 987_654_321)
	alice.do(func() {
		must(os.WriteFile("shared", nil, 0o666))
		must(os.WriteFile("guarded", nil, 0o644))
		must(os.Chtimes("shared", atime, mtime))
	})
	stat := lstat("shared")
	equal("atime", nanoseconds(stat.Atime), atime.UnixNano())
	equal("mtime", nanoseconds(stat.Mtime), mtime.UnixNano())
	isRecent("ctime", stat.Ctime)

	bob.do(func() {
		refused(os.Chtimes("shared", atime, atime), unix.EPERM)
		refused(unix.Utimes("guarded", nil), unix.EACCES)
		must(unix.Utimes("shared", nil))
	})
	stat = lstat("shared")
	isRecent("atime after touch", stat.Atime)
	isRecent("mtime after touch", stat.Mtime)

	must(os.Chtimes(".", atime, atime))
	must(os.Remove("guarded"))
	isRecent("the directory's mtime", lstat(".").Mtime)
}

// isRecent allows for the drift between the guest's clock and the server's.
func isRecent(what string, stamp unix.StatxTimestamp) {
	if at := time.Unix(0, nanoseconds(stamp)); time.Since(at).Abs() > 10*time.Minute {
		fail("%s is %v, want about now", what, at)
	}
}
