package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"

	"github.com/sheafnas/sheaf/tools/nfstest"
)

// contents is the file that put writes: 3 MiB that can be found on the disk.
var (
	marker   = []byte("contents of the test's one file\n")
	contents = bytes.Repeat(marker, 3<<20/len(marker))
)

// asClient mounts args[0] as the user args[1]. With neg, it wants use to fail, and prints why.
func asClient(ts *testscript.TestScript, neg bool, args []string, use func(*nfs.Target) error) {
	uid, err := strconv.ParseUint(args[1], 10, 32)
	ts.Check(err)
	client, err := nfstest.Dial(ts.Getenv("HOST") + ":" + ts.Getenv("NFS"))
	ts.Check(err)
	defer client.Close()
	target, err := (&nfs.Mount{Client: client}).Mount("/"+args[0], rpc.NewAuthUnix("test", uint32(uid), uint32(uid)).Auth())
	if err == nil {
		defer time.AfterFunc(patience, client.Close).Stop()
		err = use(target)
	}
	if (err != nil) != neg {
		ts.Fatalf("the client's error is: %v", err)
	}
	fmt.Fprintln(ts.Stdout(), err)
}

// put VOLUME UID writes that user's file over NFS.
func put(ts *testscript.TestScript, neg bool, args []string) {
	asClient(ts, neg, args, func(target *nfs.Target) error {
		f, err := target.OpenFile(args[1], 0o644)
		if err != nil {
			return err
		}
		_, err = f.Write(contents)
		return errors.Join(err, f.Close())
	})
}

// verify VOLUME UID reads that user's file back.
func verify(ts *testscript.TestScript, neg bool, args []string) {
	asClient(ts, neg, args, func(target *nfs.Target) error {
		f, err := target.Open(args[1])
		if err != nil {
			return err
		}
		got, err := io.ReadAll(f)
		if err == nil && !bytes.Equal(got, contents) {
			ts.Fatalf("read %d bytes that differ from those written", len(got))
		}
		return err
	})
}

// damage FILE flips a bit in every block of an aggregate that holds what put wrote.
func damage(ts *testscript.TestScript, _ bool, args []string) {
	f, err := os.OpenFile(ts.MkAbs(args[0]), os.O_RDWR, 0)
	ts.Check(err)
	defer f.Close()
	block := make([]byte, 4096)
	for offset := int64(0); ; offset += int64(len(block)) {
		if _, err := f.ReadAt(block, offset); errors.Is(err, io.EOF) {
			return
		} else if ts.Check(err); bytes.HasPrefix(block, marker) {
			_, err := f.WriteAt([]byte{marker[0] ^ 1}, offset)
			ts.Check(err)
		}
	}
}
