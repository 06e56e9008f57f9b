package rpc

import (
	"encoding/binary"
	"fmt"
)

// input holds bytes that were received and not yet used, in buf[start:end].
type input struct {
	buf        []byte
	start, end int
}

func (in *input) buffered() int { return in.end - in.start }

func (in *input) take(n int) []byte {
	in.start += n
	return in.buf[in.start-n : in.start]
}

// readRecord returns the next record. A small one lies in the input buffer, until
// the next is read. Any other lies in owned, which goes back to c.requests.
// Without an error too it returns none if calls that were set aside are due.
func (c *conn) readRecord() (record, owned []byte, err error) {
	if c.input.buffered() == 0 {
		c.input.start, c.input.end = 0, 0
		c.rest()
		if c.input.end, err = c.receive(c.input.buf); c.input.end == 0 {
			return nil, nil, err
		}
		c.lastHeard.Store(c.server.clock.Load())
	}
	defer c.stopStallTimer()
	length, last, err := c.readMark(0)
	if err != nil {
		return nil, nil, err
	}
	if c.held.count.Load() > 0 {
		if err := c.makeRoom(mostOf(length, last)); err != nil {
			return nil, nil, err
		}
	}
	if c.owner.fair.Restrained() {
		c.awaitTurn(length)
	}
	if last && length <= inputBytes {
		if err := c.fill(length); err != nil {
			return nil, nil, err
		}
		return c.input.take(length), nil, nil
	}
	c.stopStallTimer() // this wait is not the client's fault
	if owned = c.obtain(&c.requests, mostOf(length, last)); owned == nil {
		return nil, nil, errStopped
	}
	queued := c.server.meter.Now() - c.arrived
	if record, err = c.readFragments(owned, length, last); err != nil {
		c.requests.put(owned)
		return nil, nil, err
	}
	c.arrived = c.server.meter.Now() - queued // the wait for a buffer counts, and that for the network does not
	return record, owned, nil
}

// mostOf bounds a record by its first fragment. That is taken at once, because waiting for more while holding some could deadlock.
func mostOf(length int, last bool) int {
	if last {
		return length
	}
	return MaxRecord
}

// readFragments reads the rest of a record whose first mark has been read.
func (c *conn) readFragments(record []byte, length int, last bool) ([]byte, error) {
	for {
		fragment := record[len(record) : len(record)+length]
		record = record[:len(record)+length]
		filled := copy(fragment, c.input.take(min(length, c.input.buffered())))
		for filled < length {
			n, err := c.receiveRest(fragment[filled:])
			if err != nil {
				return nil, err
			}
			filled += n
		}
		if last {
			return record, nil
		}
		var err error
		if length, last, err = c.readMark(len(record)); err != nil {
			return nil, err
		}
	}
}

// readMark reads the header of a fragment that follows so many bytes of its record.
func (c *conn) readMark(after int) (length int, last bool, err error) {
	if err := c.fill(markSize); err != nil {
		return 0, false, err
	}
	mark := binary.BigEndian.Uint32(c.input.take(markSize))
	length = int(mark &^ lastFragment)
	if length > MaxRecord-after {
		c.server.metrics.bounds[boundRecordSize].Inc()
		return 0, false, fmt.Errorf("%w: %d bytes, and the limit is %d", errTooLong, int64(after)+int64(length), MaxRecord)
	}
	return length, mark&lastFragment != 0, nil
}

// fill receives until n bytes, at most inputBytes, are buffered.
func (c *conn) fill(n int) error {
	in := &c.input
	if in.buffered() < n {
		in.start, in.end = 0, copy(in.buf, in.buf[in.start:in.end])
	}
	for in.buffered() < n {
		received, err := c.receiveRest(in.buf[in.end:])
		if err != nil {
			return err
		}
		in.end += received
	}
	return nil
}

// receiveRest receives in the middle of a record. The stall timer runs for the
// whole record, so a trickle of bytes does not reset it.
func (c *conn) receiveRest(buf []byte) (int, error) {
	c.flush()
	if c.receivingSince.Load() == 0 {
		c.receivingSince.Store(c.server.clock.Load())
	}
	return c.receive(buf)
}

func (c *conn) stopStallTimer() {
	if c.receivingSince.Load() != 0 {
		c.receivingSince.Store(0)
		c.lastHeard.Store(c.server.clock.Load())
	}
}

// receive first sends the batch, because the client may be waiting for it.
func (c *conn) receive(buf []byte) (int, error) {
	c.flush()
	n, err := c.stream.Read(buf)
	c.arrived = c.server.meter.Now()
	c.server.metrics.received.Add(float64(n))
	if err != nil && c.wasInterrupted(err) {
		return n, nil
	}
	return n, err
}
