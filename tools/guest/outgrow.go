package main

import (
	"fmt"
	"os"
	"strings"
)

// outgrow fills a directory with a number of names of a length, while a listing through a second
// mount is under way. That has to give each name that was there at its start, and none twice.
//
//	guest outgrow DIR SAME-DIR COUNT LENGTH
func outgrow() {
	dir, other, count, length := arg(1), arg(2), intArg(3), intArg(4)
	var made []string
	grow := func(by int) {
		for ; by > 0 && len(made) < count; by-- {
			name := fmt.Sprint(len(made), strings.Repeat("n", length))[:length]
			must(createEmpty(dir + "/" + name))
			made = append(made, name)
		}
	}
	grow(count / 4)
	old, seen := made, map[string]bool{}
	for name := range entries(other) {
		if seen[name] {
			fail("%q was listed twice", name)
		}
		seen[name] = true
		if grow(6); len(seen)%50 == 0 {
			dropCaches() // so that the client goes on from a cookie
		}
	}
	equal("the number of names when the listing ended", len(made), count)
	for _, name := range old {
		equal("the listing of "+name, seen[name], true)
	}
	pause()
	dropCaches()
	inodes := readDirectory(other)
	equal("the number of names", len(inodes), count+2)
	for _, name := range made {
		equal("the inode of "+name, inodes[name], lstat(other+"/"+name).Ino)
	}
	if size := get(os.Stat(other)).Size(); size < int64(count*length) {
		fail("the directory has a size of %d, less than its names", size)
	}
}
