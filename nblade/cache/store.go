package cache

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"sync"
	"unsafe"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/offheap"
)

// key names an answer. All of it is compared, so no collision can give a wrong one.
type key struct {
	head
	tail []byte // a name, or the caller's groups
}

type head struct {
	serial uint64 // of the token's class
	file   cf.FileID
	kind   kind
	detail uint32
	number uint64 // of a block, or the caller's user and group
	client cf.Holder
	// A caller's label, if any, ends the tail.
	labelBytes     uint16
	trusted, admin bool
}

// bytesOf shows a value without pointers as bytes. Nothing that is stored outlives the process.
func bytesOf[T any](v *T) []byte { return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v)) }

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a^0xa0761d6478bd642f, b^0xe7037ed1a0b428db)
	return high ^ low
}

// scale maps the high bits of a hash to an index below n.
func scale(hash uint64, n int) uint64 {
	index, _ := bits.Mul64(hash, uint64(n))
	return index
}

func (k *key) hash() uint64 {
	hash := mix(mix(k.serial, k.file.Inode), mix(k.number, uint64(k.kind)+uint64(k.client.Client)<<8+uint64(k.detail)<<32))
	if len(k.tail) > 0 {
		hash = mix(hash, xxh3.Hash(k.tail))
	}
	return hash
}

// A record is the lengths of the tail and the value, then the head, the tail and the value.
const (
	atValueLength = 4
	atHead        = 8
	atTail        = atHead + int(unsafe.Sizeof(head{}))

	ringsInStore = 8
	// A slot of the index is a tag from the hash, below a record's position in units of eight bytes.
	tagBits = 10
	tagMask = 1<<tagBits - 1
)

var le = binary.LittleEndian

// store maps keys to values in a fixed amount of memory. New records overwrite the oldest,
// and one that is used shortly before its turn is written again.
type store struct{ rings [ringsInStore]ring }

type bucket [8]uint64

type ring struct {
	mu      sync.RWMutex
	records []byte
	index   []bucket
	// end counts the bytes ever written. It starts a lap on, so that an empty slot looks overwritten.
	end uint64
	_   [48]byte // two cache lines
}

// reserve takes a budget, with a slot for each record of a typical size.
func (s *store) reserve(memory *offheap.Memory, budget int64, typical int) {
	const bucketBytes = int(unsafe.Sizeof(bucket{}))
	each := int(budget / ringsInStore)
	buckets := max(each/(len(bucket{})*typical+bucketBytes), 1)
	size := (each - buckets*bucketBytes) &^ 7
	records, index := offheap.Reserve[byte](memory, size*ringsInStore), offheap.Reserve[bucket](memory, buckets*ringsInStore)
	for i := 0; i < ringsInStore && memory.Err == nil; i++ {
		r := &s.rings[i]
		r.records, r.index, r.end = records[i*size:][:size], index[i*buckets:][:buckets], 2*uint64(size)
	}
}

func (s *store) close() {
	for i := range s.rings {
		r := &s.rings[i]
		r.mu.Lock()
		r.records, r.index, r.end = nil, nil, 0
		r.mu.Unlock()
	}
}

// used returns the bytes that hold records, good or not.
func (s *store) used() (total uint64) {
	for i := range s.rings {
		r := &s.rings[i]
		r.mu.RLock()
		size := uint64(len(r.records))
		total += min(r.end-2*size, size)
		r.mu.RUnlock()
	}
	return total
}

func (s *store) ring(hash uint64) *ring { return &s.rings[hash>>tagBits%ringsInStore] }

// find returns a key's slot, record and age, or nil.
func (r *ring) find(k *key, hash uint64) (slot *uint64, record []byte, age uint64) {
	if r.index == nil {
		return nil, nil, 0
	}
	b, size := &r.index[scale(hash, len(r.index))], uint64(len(r.records))
	for i, entry := range b {
		position := entry >> tagBits * 8
		if age = r.end - position; entry&tagMask != hash&tagMask || age > size {
			continue
		}
		record = r.records[position%size:]
		tail := atTail + int(le.Uint32(record))
		if *(*head)(unsafe.Pointer(&record[atHead])) == k.head && bytes.Equal(record[atTail:tail], k.tail) {
			return &b[i], record[:tail+int(le.Uint32(record[atValueLength:]))], age
		}
	}
	return nil, nil, 0
}

// get copies a value from an offset on, and returns its whole length, or -1 if there is none.
func (s *store) get(k *key, offset int, into []byte) (length int) {
	hash := k.hash()
	r := s.ring(hash)
	r.mu.RLock()
	slot, record, age := r.find(k, hash)
	if slot == nil {
		r.mu.RUnlock()
		return -1
	}
	value, old := record[atTail+len(k.tail):], age > uint64(len(r.records))/4*3
	copy(into, value[min(offset, len(value)):])
	if r.mu.RUnlock(); old {
		r.rewrite(k, hash)
	}
	return len(value)
}

func (r *ring) rewrite(k *key, hash uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slot, record, _ := r.find(k, hash); slot != nil {
		copy(r.extend(slot, hash, len(record)), record) // the two may overlap
	}
}

// extend points a slot at room for a record.
func (r *ring) extend(slot *uint64, hash uint64, length int) []byte {
	size, padded := uint64(len(r.records)), uint64(length+7)&^7
	if left := size - r.end%size; left < padded {
		r.end += left
	}
	at := r.end % size
	*slot, r.end = r.end/8<<tagBits|hash&tagMask, r.end+padded
	return r.records[at:][:length]
}

// put leaves a value that is there, since a key has only one.
func (s *store) put(k *key, value []byte) {
	hash, length := k.hash(), atTail+len(k.tail)+len(value)
	r := s.ring(hash)
	r.mu.Lock()
	defer r.mu.Unlock()
	if slot, _, _ := r.find(k, hash); slot != nil || length > len(r.records) {
		return
	}
	b := &r.index[scale(hash, len(r.index))]
	oldest := &b[0]
	for i := range b {
		if b[i] < *oldest {
			oldest = &b[i]
		}
	}
	record := r.extend(oldest, hash, length)
	le.PutUint32(record, uint32(len(k.tail)))
	le.PutUint32(record[atValueLength:], uint32(len(value)))
	copy(record[atHead:], bytesOf(&k.head))
	copy(record[atTail+copy(record[atTail:], k.tail):], value)
}
