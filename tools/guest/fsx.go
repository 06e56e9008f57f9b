package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

const (
	exercisedSize = 4 * mib
	longestIO     = mib + mib/4 // more than one RPC
)

// exerciser does the same to a file and to a copy in memory.
type exerciser struct {
	random *rand.Rand
	source []byte
	file   *os.File
	model  []byte
	step   int
}

// fsx makes random changes to one file. Its arguments are a seed, the number of
// steps, and the number of steps between pauses.
func fsx() {
	seed, steps, between := uint64(intArg(1)), intArg(2), intArg(3)
	e := exerciser{random: rand.New(rand.NewPCG(seed, 0)), source: noise(seed, 2*longestIO), file: get(os.Create("fsx"))}
	operations := []func(){e.read, e.read, e.write, e.write, e.write, e.mapRead, e.mapWrite, e.truncate, e.reopen, e.punch, e.allocate, e.seek}
	for e.step = 1; e.step <= steps; e.step++ {
		operations[e.random.IntN(len(operations))]()
		if e.step%between == 0 {
			pause()
		}
	}
	must(e.file.Close())
	sameBytes("the file at the end", readBack("fsx"), e.model)
}

// number returns one of 0 to limit: as often tiny as large, and often at the edge of a block.
func (e *exerciser) number(limit int) int {
	n := e.random.IntN(limit + 1)
	switch e.random.IntN(4) {
	case 0:
		return n >> e.random.IntN(22)
	case 1:
		return min(max(n&^4095+e.random.IntN(3)-1, 0), limit)
	default:
		return n
	}
}

// span returns a range that is not empty and lies within size.
func (e *exerciser) span(size int) (start, end int) {
	start = e.number(size - 1)
	return start, start + 1 + e.number(min(size-start, longestIO>>e.random.IntN(10))-1)
}

func (e *exerciser) resize(size int) {
	e.model = append(e.model[:min(size, len(e.model))], make([]byte, max(size-len(e.model), 0))...)
}

// change puts new bytes into the model, and returns them.
func (e *exerciser) change(start, end int) []byte {
	e.resize(max(end, len(e.model)))
	copy(e.model[start:end], e.source[e.random.IntN(longestIO):])
	return e.model[start:end]
}

func (e *exerciser) write() {
	start, end := e.span(exercisedSize)
	get(e.file.WriteAt(e.change(start, end), int64(start)))
}

func (e *exerciser) mapWrite() {
	start, end := e.span(exercisedSize)
	if end > len(e.model) {
		must(e.file.Truncate(int64(end)))
	}
	e.mapped(end, func(memory []byte) {
		copy(memory[start:], e.change(start, end))
		must(unix.Msync(memory, unix.MS_SYNC))
	})
}

func (e *exerciser) read() {
	e.compare("read", func(got []byte, start int) { get(e.file.ReadAt(got, int64(start))) })
}

func (e *exerciser) mapRead() {
	e.compare("mapped read", func(got []byte, start int) {
		e.mapped(start+len(got), func(memory []byte) { copy(got, memory[start:]) })
	})
}

func (e *exerciser) compare(how string, read func(got []byte, start int)) {
	if len(e.model) == 0 {
		return
	}
	evict(e.file)
	start, end := e.span(len(e.model))
	got := make([]byte, end-start)
	read(got, start)
	sameBytes(fmt.Sprintf("the %s of step %d at %d", how, e.step, start), got, e.model[start:end])
}

func (e *exerciser) mapped(length int, use func(memory []byte)) {
	memory := get(unix.Mmap(int(e.file.Fd()), 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED))
	use(memory)
	must(unix.Munmap(memory))
}

func (e *exerciser) truncate() {
	e.resize(e.number(exercisedSize))
	must(e.file.Truncate(int64(len(e.model))))
}

// fallocate reports whether the version has that call. The others have to refuse it.
func (e *exerciser) fallocate(mode uint32, start, end int) bool {
	err := unix.Fallocate(int(e.file.Fd()), mode, int64(start), int64(end-start))
	if version() != "4.2" {
		refused(err, unix.EOPNOTSUPP)
		return false
	}
	must(err)
	return true
}

func (e *exerciser) punch() {
	start, end := e.span(exercisedSize)
	if e.fallocate(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, start, end) {
		clear(e.model[min(start, len(e.model)):min(end, len(e.model))])
	}
}

func (e *exerciser) allocate() {
	if start, end := e.span(exercisedSize); e.fallocate(0, start, end) {
		e.resize(max(end, len(e.model)))
	}
}

// seek wants nothing but zeros in what the server calls a hole.
func (e *exerciser) seek() {
	if len(e.model) == 0 {
		return
	}
	size := int64(len(e.model))
	hole := get(e.file.Seek(int64(e.number(len(e.model)-1)), unix.SEEK_HOLE))
	data, err := e.file.Seek(hole, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		data, err = size, nil
	}
	must(err)
	if hole > data || data > size {
		fail("step %d found a hole from %d to %d in a file of %d", e.step, hole, data, size)
	}
	sameBytes(fmt.Sprintf("the hole of step %d at %d", e.step, hole), make([]byte, data-hole), e.model[hole:data])
}

func (e *exerciser) reopen() {
	must(e.file.Close())
	equal(fmt.Sprint("the size at step ", e.step), lstat("fsx").Size, uint64(len(e.model)))
	e.file = get(os.OpenFile("fsx", os.O_RDWR, 0))
}
