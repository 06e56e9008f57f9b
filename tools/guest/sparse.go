package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// sparse wants data on each member to be found right after its write, and holes where they were punched.
func sparse() {
	const far, length = 3 << 40, 8192
	width := int64(intArg(1))
	file := get(os.Create("sparse"))
	defer file.Close()
	fd := int(file.Fd())
	for i := range int64(3) {
		at := (i+1)*far + i*width
		get(file.WriteAt(noise(uint64(i), length), at))
		equal("the next data", get(unix.Seek(fd, at-far/2, unix.SEEK_DATA)), at)
		equal("the next hole", get(unix.Seek(fd, at, unix.SEEK_HOLE)), at+length)
	}
	must(unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, far+100, 4*far))
	_, err := unix.Seek(fd, far+4096, unix.SEEK_DATA)
	refused(err, unix.ENXIO)
	got := make([]byte, length)
	evict(file)
	get(file.ReadAt(got, far))
	sameBytes("the edge of the hole", got, append(noise(0, length)[:100], make([]byte, length-100)...))
	equal("the size", int64(lstat("sparse").Size), 3*far+2*width+length)
	equal("the sectors in use", lstat("sparse").Blocks, 8)
}

// copyRanges clones and copies parts of a file, within a stripe's place and across members.
func copyRanges() {
	width := intArg(1)
	data, want := noise(1, 8*width+5), noise(2, 12*width)
	must(os.WriteFile("from", data, 0o644))
	must(os.WriteFile("to", want, 0o644))
	from, to := get(os.Open("from")), get(os.OpenFile("to", os.O_RDWR, 0))
	defer from.Close()
	defer to.Close()
	clone := func(source *os.File, at, offset, length int) error {
		return unix.IoctlFileCloneRange(int(to.Fd()), &unix.FileCloneRange{
			Src_fd: int64(source.Fd()), Src_offset: uint64(at), Dest_offset: uint64(offset), Src_length: uint64(length),
		})
	}
	for _, r := range [][3]int{{0, 0, 4 * width}, {4096, 5 * width, 3 * width}} {
		must(clone(from, r[0], r[1], r[2]))
		copy(want[r[1]:], data[r[0]:r[0]+r[2]])
	}
	must(clone(to, 0, 9*width, width))
	copy(want[9*width:], want[:width])
	refused(clone(to, 0, 4096, 8192), unix.EINVAL)
	at, offset := int64(7), int64(len(want)-3)
	equal("the bytes copied", get(unix.CopyFileRange(int(from.Fd()), &at, int(to.Fd()), &offset, len(data), 0)), len(data)-7)
	sameBytes("the file", readBack("to"), append(want[:len(want)-3], data[7:]...))
}
