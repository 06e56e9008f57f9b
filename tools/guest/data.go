package main

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const mib = 1 << 20

// truncate cuts files at awkward sizes and grows them again: what was cut must not return.
func truncate() {
	data := noise(1, 3*mib)
	for _, size := range []int{0, 1, 63, 200, 4095, 4096, 4097, mib - 1, mib, 2*mib + 17} {
		must(os.WriteFile("file", data, 0o644))
		must(os.Truncate("file", int64(size)))
		sameBytes(fmt.Sprint("the file cut to ", size), readBack("file"), data[:size])
		must(os.Truncate("file", int64(len(data))))
		regrown := make([]byte, len(data))
		copy(regrown, data[:size])
		sameBytes(fmt.Sprint("the file grown from ", size), readBack("file"), regrown)
	}
}

// holes writes islands into a sparse file of a tebibyte.
func holes() {
	islands := []int64{8192, mib - 100, 1<<32 - 100, 1 << 40}
	const margin, length = 8192, 5000
	file := get(os.Create("sparse"))
	for _, at := range islands {
		get(file.WriteAt(noise(uint64(at), length), at))
		equal("the first data from an island on", get(file.Seek(at, unix.SEEK_DATA)), at)
	}
	must(file.Truncate(1<<40 + length + margin))
	evict(file)
	for _, at := range islands {
		want, got := make([]byte, margin+length+margin), make([]byte, margin+length+margin)
		copy(want[margin:], noise(uint64(at), length))
		get(file.ReadAt(got, at-margin))
		sameBytes(fmt.Sprint("the island at ", at), got, want)
	}
	must(file.Close())

	// Programs such as tar take a file without blocks for one large hole.
	if used := lstat("sparse").Blocks * 512; used < uint64(len(islands)*length) || used > mib {
		fail("a sparse file with %d bytes of data uses %d", len(islands)*length, used)
	}
}

// endOfFile uses O_DIRECT, so that each read reaches the server as it was asked.
func endOfFile() {
	for _, size := range []int{0, 1, 100, 4096, 5000, mib, mib + 1} {
		// The second half of each file is a hole.
		want := make([]byte, size)
		copy(want, noise(1, size/2))
		must(os.WriteFile("file", want[:size/2], 0o644))
		must(os.Truncate("file", int64(size)))

		fd := get(unix.Open("file", unix.O_RDONLY|unix.O_DIRECT, 0))
		for _, offset := range []int{0, size / 2, max(size-1, 0), size, size + 1, size + 2*mib} {
			for _, length := range []int{1, max(size-offset, 1), size + 4096} {
				got := noise(2, length)
				got = got[:get(unix.Pread(fd, got, int64(offset)))]
				what := fmt.Sprintf("a read of %d at %d in a file of %d", length, offset, size)
				sameBytes(what, got, want[min(offset, size):min(offset+length, size)])
			}
		}
		must(unix.Close(fd))
	}
}

// fill writes a file until the server says that there is no space, which has
// to happen between arguments 2 and 3, in MiB. What was accepted must be there.
func fill() {
	name, least, most := arg(1), intArg(2), intArg(3)
	file := get(os.OpenFile(name, os.O_CREATE|os.O_RDWR|unix.O_DIRECT, 0o644))
	defer file.Close()
	chunk := noise(1, mib)
	stamp := func(n int) []byte {
		for at := 0; at < mib; at += 4096 {
			copy(chunk[at:], fmt.Sprintf("%8d", n))
		}
		return chunk
	}

	written := 0
	for ; written <= most; written++ {
		_, err := file.Write(stamp(written))
		if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
			break
		}
		must(err)
	}
	if written < least || written > most {
		fail("%d MiB were accepted, want %d to %d", written, least, most)
	}
	got := make([]byte, mib)
	for n := range written {
		get(file.ReadAt(got, int64(n)*mib))
		sameBytes(fmt.Sprint("MiB ", n), got, stamp(n))
	}
	fmt.Println(written)
}

// fillSmall is fill with files of half a MiB, in the directory that argument 1 names.
func fillSmall() {
	dir, least, most := arg(1), intArg(2), intArg(3)
	name := func(n int) string { return fmt.Sprint(dir, "/", n) }
	must(os.Mkdir(dir, 0o755))
	files := 0
	for ; files <= 2*most; files++ {
		err := os.WriteFile(name(files), noise(uint64(files), mib/2), 0o644)
		if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
			break
		}
		must(err)
	}
	if files < 2*least || files > 2*most {
		fail("%d files of half a MiB were accepted, want %d to %d", files, 2*least, 2*most)
	}
	for n := range files {
		sameBytes(name(n), readBack(name(n)), noise(uint64(n), mib/2))
	}
}

// awaitFree waits until as many MiB as its argument are free, since a server may delete in the background.
func awaitFree() {
	var fs unix.Statfs_t
	free := func() int { return int(fs.Bavail * uint64(fs.Bsize) / mib) }
	if !eventually(func() bool { must(unix.Statfs(".", &fs)); return free() >= intArg(1) }) {
		fail("%d MiB are free, want %d", free(), intArg(1))
	}
}

// usage checks what du and df say, here and through a second mount, as a file
// grows, shrinks and goes. Argument 2 is the MiB of the volume, which is empty.
func usage() {
	const overhead = mib / 4
	occupies := func(size uint64) {
		about := func(bytes uint64) bool { return bytes >= size && bytes <= size+overhead }
		for _, dir := range []string{".", elsewhere(".")} {
			if size > 0 {
				if du := lstat(dir+"/file").Blocks * 512; !about(du) {
					fail("du in %s says %d bytes, want %d", dir, du, size)
				}
			}
			var fs unix.Statfs_t
			used := func() uint64 { return (fs.Blocks - fs.Bfree) * uint64(fs.Bsize) }
			if !eventually(func() bool { must(unix.Statfs(dir, &fs)); return about(used()) }) {
				fail("df in %s says that %d bytes are used, want %d", dir, used(), size)
			}
			equal("the size that df says", fs.Blocks*uint64(fs.Bsize), uint64(intArg(2))*mib)
		}
	}
	must(os.WriteFile("file", noise(1, 12*mib), 0o644))
	occupies(12 * mib)
	must(os.Truncate("file", 3*mib))
	occupies(3 * mib)
	must(os.Remove("file"))
	occupies(0)
}
