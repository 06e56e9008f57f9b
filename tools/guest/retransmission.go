package main

import (
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// churn repeats operations that fail if the server carries them out twice. Its
// arguments are the number of workers and a file: each worker does at least one
// round, and goes on until that file exists.
func churn() {
	var workers sync.WaitGroup
	for worker := range intArg(1) {
		workers.Go(func() {
			for round := 0; round == 0 || unix.Access(arg(2), unix.F_OK) != nil; round++ {
				churnOnce(fmt.Sprint("churn", worker), fmt.Sprint(round))
			}
		})
	}
	workers.Wait()
	equal("the number of files left", len(list(".")), 0)
}

func churnOnce(dir, content string) {
	must(unix.Mkdir(dir, 0o755))
	file := get(os.OpenFile(dir+"/new", os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644))
	get(file.WriteString(content))
	must(file.Close())
	must(unix.Chmod(dir+"/new", 0o600))
	must(unix.Link(dir+"/new", dir+"/link"))
	must(unix.Rename(dir+"/new", dir+"/renamed"))
	must(unix.Symlink("renamed", dir+"/symlink"))
	must(unix.Mkfifo(dir+"/fifo", 0o644))
	equal("the link count", lstat(dir+"/link").Nlink, 2)
	sameBytes(dir+"/symlink", readBack(dir+"/symlink"), []byte(content))
	for _, name := range []string{"link", "renamed", "symlink", "fifo"} {
		must(unix.Unlink(dir + "/" + name))
	}
	must(unix.Rmdir(dir))
}

// exclusive creates a lock file, and tries again through a second mount.
func exclusive() {
	const flags = unix.O_CREAT | unix.O_EXCL | unix.O_WRONLY
	alice.do(func() {
		must(tryOpen("lock", flags))
		refused(tryOpen(elsewhere("lock"), flags), unix.EEXIST)
	})
	hasMode("lock", 0o644)
	hasOwner("lock", alice.uid, alice.gid)
	stat := lstat("lock")
	isRecent("atime", stat.Atime)
	isRecent("mtime", stat.Mtime)
	isRecent("ctime", stat.Ctime)
}
