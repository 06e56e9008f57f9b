package cache

import (
	"sync"
	"unsafe"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/offheap"
)

const (
	tokenWays   = 8
	tokenShards = 64
)

// grip is the serial numbers of a token's classes. Each is zero unless the class is held.
type grip struct{ attrs, contents uint64 }

func (g grip) class() (class cf.Class) {
	if g.attrs != 0 {
		class |= cf.OfAttrs
	}
	if g.contents != 0 {
		class |= cf.OfContents
	}
	return class
}

type token struct {
	epoch uint64 // of its session; zero in a free place
	key   cf.TokenKey
	grip
	used bool // since the last search for a place
}

type tokenSet [tokenWays]token

// tokenTable has a fixed number of places, and a token can be in a few of them. It drops one without telling the leader.
type tokenTable struct {
	shards [tokenShards]struct {
		sync.Mutex
		sets []tokenSet
		_    [32]byte // one to a cache line
	}
}

// reserve returns the bytes that it takes of a budget.
func (t *tokenTable) reserve(memory *offheap.Memory, budget int64) int64 {
	const setBytes = int64(unsafe.Sizeof(tokenSet{}))
	each := int(min(budget/setBytes, cf.MaxTokens/tokenWays) / tokenShards)
	if all := offheap.Reserve[tokenSet](memory, each*tokenShards); all != nil {
		for i := range t.shards {
			t.shards[i].sets = all[i*each:][:each]
		}
	}
	return int64(each) * tokenShards * setBytes
}

func (t *tokenTable) close() {
	for i := range t.shards {
		t.shards[i].Lock()
		t.shards[i].sets = nil
		t.shards[i].Unlock()
	}
}

// visit shows the places where a token can be, and the token or nil.
func (t *tokenTable) visit(epoch uint64, key cf.TokenKey, show func(*tokenSet, *token)) {
	hash := mix(key.Hash(), epoch)
	shard := &t.shards[hash%tokenShards]
	shard.Lock()
	defer shard.Unlock()
	if shard.sets == nil {
		return
	}
	set := &shard.sets[scale(hash, len(shard.sets))]
	for i := range set {
		if set[i].epoch == epoch && set[i].key == key {
			show(set, &set[i])
			return
		}
	}
	show(set, nil)
}

func (t *tokenTable) find(epoch uint64, key cf.TokenKey) (g grip) {
	t.visit(epoch, key, func(_ *tokenSet, held *token) {
		if held != nil {
			g, held.used = held.grip, true
		}
	})
	return g
}

// add gives the classes that are not held yet a serial number.
func (t *tokenTable) add(epoch uint64, key cf.TokenKey, serial uint64) (g grip) {
	t.visit(epoch, key, func(set *tokenSet, held *token) {
		if held == nil {
			held = set.victim()
			*held = token{epoch: epoch, key: key}
		}
		if held.attrs == 0 {
			held.attrs = serial
		}
		if held.contents == 0 {
			held.contents = serial
		}
		g = held.grip
	})
	return g
}

// victim prefers a free place, and then the oldest token that has not been used, so a scan displaces mostly its own.
func (set *tokenSet) victim() *token {
	best := &set[0]
	for i := range set {
		switch t := &set[i]; {
		case t.epoch == 0:
			return t
		case t.used != best.used && best.used, t.used == best.used && t.contents < best.contents:
			best = t
		}
	}
	if best.used {
		for i := range set {
			set[i].used = false
		}
	}
	return best
}

func (t *tokenTable) remove(epoch uint64, lost cf.Token) {
	t.visit(epoch, lost.Key, func(_ *tokenSet, held *token) {
		if held == nil {
			return
		}
		if lost.Class&cf.OfAttrs != 0 {
			held.attrs = 0
		}
		if lost.Class&cf.OfContents != 0 {
			held.contents = 0
		}
		if held.class() == 0 {
			*held = token{}
		}
	})
}

// list returns the tokens of a session.
func (t *tokenTable) list(epoch uint64) (all []cf.Token) {
	for i := range t.shards {
		shard := &t.shards[i]
		shard.Lock()
		for n := range shard.sets {
			for _, held := range &shard.sets[n] {
				if held.epoch == epoch {
					all = append(all, cf.Token{Key: held.key, Class: held.class()})
				}
			}
		}
		shard.Unlock()
	}
	return all
}
