package main

import (
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// countsPerBlock is how many blocks one block of the block map covers.
const countsPerBlock = 1024

// blocks returns how many each node's aggregate uses, and whether any has yet to free some.
// It leaves out the replies to the writers, which expire only after minutes.
func (s *subject) blocks() (used []int, busy bool, err error) {
	for _, n := range s.Nodes {
		queued, err := n.Metric("sheaf_aggregate_queued_deletes")
		if err != nil {
			return nil, false, err
		}
		bytes, err := n.Metric("sheaf_aggregate_used_bytes")
		if err != nil {
			return nil, false, err
		}
		replies, err := n.Metric("sheaf_aggregate_replies_bytes")
		if err != nil {
			return nil, false, err
		}
		used, busy = append(used, int(bytes-replies)/blockSize), busy || queued > 0
	}
	return used, busy, nil
}

// settledBlocks waits until the counts have stood still for longer than a consistency point takes to come.
func (s *subject) settledBlocks() (last []int, err error) {
	const still, patience = 11 * time.Second, 3 * time.Minute
	for began, changed := time.Now(), time.Now(); time.Since(changed) < still; time.Sleep(200 * time.Millisecond) {
		used, busy, err := s.blocks()
		if err != nil {
			return nil, err
		}
		if busy || !slices.Equal(used, last) {
			last, changed = used, time.Now()
		}
		if time.Since(began) > patience {
			return nil, fmt.Errorf("after %v, the nodes are still freeing or taking blocks: %v", patience, used)
		}
	}
	return last, nil
}

// returnBlocks deletes snapshots. The files have only been overwritten since before.
func (s *subject) returnBlocks(snapshots []string, before []int) error {
	log.Print("snapshots: deleting them")
	held, _, err := s.blocks()
	if err != nil {
		return err
	}
	began := time.Now()
	if err := s.Nodes[0].DeleteSnapshots("vol0", snapshots...); err != nil {
		return err
	}
	took := time.Since(began)
	after, err := s.settledBlocks()
	if err != nil {
		return err
	}
	var table strings.Builder
	table.WriteString("| blocks in use | before the snapshots | with them | after | block map, at most | all returned |\n|---|--:|--:|--:|--:|---|\n")
	for i, n := range s.Nodes {
		aggregate, err := os.Stat(filepath.Join(n.Dir, "data", "aggregate"))
		if err != nil {
			return err
		}
		// The map has grown with the aggregate, and does not shrink.
		blockMap := int(aggregate.Size() / blockSize / countsPerBlock)
		fmt.Fprintf(&table, "| %s | %d | %d | %d | %d | %s |\n", n.Name, before[i], held[i], after[i], blockMap, verdict(after[i] <= before[i]+blockMap))
	}
	fmt.Printf("Deleting %d snapshots took %.1f s:\n\n%s\n", len(snapshots), took.Seconds(), &table)
	return nil
}
