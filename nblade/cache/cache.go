// Package cache lets an N-blade answer for other nodes' members, under their tokens.
//
// It is a cf.Fabric around the real one, and keeps what members answered: attributes, what
// given credentials may do, names, link targets and data. It decides nothing itself. An answer is
// stored under the serial number of the token that came with it, and is found only through that
// token, while its session's lease runs. A recall takes the token away, and so all that was
// stored under it, which the rings overwrite in time.
//
// A lease is timed from when it was asked for, on a clock that runs while the process is frozen,
// and the recalls that come with it are obeyed first. So an answer from here was true at some
// moment of its call. Forgetting anything is always safe, and a crash forgets everything.
package cache

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/offheap"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// MinBytes is the smallest cache.
const MinBytes = 1 << 20

// Fabric is the real one.
type Fabric interface {
	cf.Fabric
	cf.TokenFabric
}

// Config describes the cache of one N-blade.
type Config struct {
	Node      cf.NodeID
	Bytes     int64 // outside the Go heap
	Volumes   vldb.Source
	Fabric    Fabric
	Scheduler sched.Scheduler
}

// Cache implements cf.Fabric, cf.Grantee and prometheus.Collector.
type Cache struct {
	config Config
	sched  sched.Scheduler
	router *route.Router // to the homes of stripes
	life   uint64
	serial atomic.Uint64 // of tokens and sessions, never reused

	memory   offheap.Memory
	tokens   tokenTable
	facts    store // all but data, so that streams do not displace it
	data     store
	streams  streams
	refusals refusals
	openings openings
	counts   counts

	tasks    *sched.Tasks
	ctx      context.Context
	cancel   context.CancelFunc
	wantWork sched.Signal // for the renewer
	resting  atomic.Bool  // likewise
	resigned atomic.Bool

	mu       sync.RWMutex
	blades   map[cf.NodeID]*blade
	sessions map[cf.MemberID]*session
	renewing map[cf.NodeID]bool
}

var (
	_ cf.Fabric  = (*Cache)(nil)
	_ cf.Grantee = (*Cache)(nil)
)

// New returns an empty cache, whose memory costs nothing until it is used.
func New(config Config) (*Cache, error) {
	if config.Bytes < MinBytes {
		return nil, fmt.Errorf("the N-blade's cache needs %d bytes, and has %d", MinBytes, config.Bytes)
	}
	s := config.Scheduler
	c := &Cache{
		config: config, sched: s, life: uint64(s.Jitter(1<<62)) + 1,
		tasks: sched.NewTasks(s), wantWork: s.NewSignal(),
		blades: map[cf.NodeID]*blade{}, sessions: map[cf.MemberID]*session{}, renewing: map[cf.NodeID]bool{},
	}
	c.router = route.New(c, s)
	const typicalFact, typicalBlock = 96, 1024
	rest := config.Bytes - c.tokens.reserve(&c.memory, config.Bytes/16)
	rest -= c.streams.reserve(&c.memory, rest)
	forFacts := min(rest/4, cf.MaxTokens<<10)
	c.facts.reserve(&c.memory, forFacts, typicalFact)
	c.data.reserve(&c.memory, rest-forFacts, typicalBlock)
	if err := c.memory.Err; err != nil {
		c.memory.Release()
		return nil, err
	}
	c.streams.reach = uint64(rest-forFacts) * 3 / 4
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.tasks.Go(c.keepLeases)
	return c, nil
}

// Close stops the renewals and frees the memory. Calls that come later go to the members.
func (c *Cache) Close() {
	c.cancel()
	c.tasks.Close(c.wantWork)
	c.Discard()
}

// Discard frees the memory of a cache whose tasks will never run again.
func (c *Cache) Discard() {
	c.resigned.Store(true)
	c.tokens.close()
	c.facts.close()
	c.data.close()
	c.streams.close()
	c.memory.Release()
}

// Blade implements cf.Fabric.
func (c *Cache) Blade(node cf.NodeID) (cf.Blade, error) {
	c.mu.RLock()
	b := c.blades[node]
	c.mu.RUnlock()
	if b != nil {
		return b, nil
	}
	real, err := c.config.Fabric.Blade(node)
	if err != nil {
		return nil, err
	}
	b = &blade{Blade: real, Cache: c, node: node, local: node == c.config.Node}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.blades[node] = b
	return b, nil
}
