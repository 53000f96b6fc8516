package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// Batch returns the commands of one pipeline.
type Batch func(rng *rand.Rand) [][]any

// LoadOptions describes a Load.
type LoadOptions struct {
	Batch Batch
	Seed  uint64
	// Pause comes after each batch; by default 5 ms, which leaves the CPU to the servers.
	Pause time.Duration
}

// maxLoadTime ends a load that nobody stops.
const maxLoadTime = time.Hour

// Load writes in the background. It outlives failures of its server, and never repeats a batch.
type Load struct {
	t      T
	cancel context.CancelFunc
	done   chan struct{}

	mu      sync.Mutex
	client  *redis.Client
	batches int64
	lastErr error
}

// StartLoad writes batches such as Counters or Mixed to a server until Stop.
func StartLoad(t T, server *Redis, batch Batch) *Load {
	return StartLoadWith(t, server.ClientOptions(), LoadOptions{Batch: batch})
}

// StartLoadWith is StartLoad for any address, with all options.
func StartLoadWith(t T, client *redis.Options, opts LoadOptions) *Load {
	if opts.Pause == 0 {
		opts.Pause = 5 * time.Millisecond
	}
	ctx, cancel := context.WithTimeout(context.Background(), maxLoadTime)
	l := &Load{t: t, cancel: cancel, done: make(chan struct{}), client: redis.NewClient(client)}
	t.Cleanup(func() {
		cancel()
		_ = l.current().Close() // interrupts a batch on a frozen server
		<-l.done
	})
	go l.run(ctx, opts)
	return l
}

func (l *Load) run(ctx context.Context, opts LoadOptions) {
	defer close(l.done)
	rng := rand.New(rand.NewPCG(opts.Seed, 0))
	for ctx.Err() == nil {
		err := pipeline(l.current(), opts.Batch(rng))
		l.mu.Lock()
		if err == nil {
			l.batches++
		} else {
			l.lastErr = err
		}
		l.mu.Unlock()
		time.Sleep(opts.Pause)
	}
}

func pipeline(client *redis.Client, commands [][]any) error {
	ctx := context.Background()
	pipe := client.Pipeline()
	for _, args := range commands {
		pipe.Do(ctx, args...)
	}
	results, err := pipe.Exec(ctx)
	for _, result := range results {
		if err := result.Err(); err != nil && !errors.Is(err, redis.Nil) {
			return fmt.Errorf("%s: %w", result.Name(), err)
		}
	}
	if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}

func (l *Load) current() *redis.Client {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.client
}

// Retarget moves the load to another server.
func (l *Load) Retarget(server *Redis) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_ = l.client.Close()
	l.client = redis.NewClient(server.ClientOptions())
}

// Batches counts the batches that succeeded whole.
func (l *Load) Batches() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.batches
}

// Err is the latest error of any batch.
func (l *Load) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lastErr
}

// Advance waits until n more batches have succeeded.
func (l *Load) Advance(n int64) {
	l.t.Helper()
	goal := l.Batches() + n
	Eventually(l.t, "the load to advance", func() error {
		if left := goal - l.Batches(); left > 0 {
			return errors.Join(fmt.Errorf("%d batches to go", left), l.Err())
		}
		return nil
	})
}

// Stop lets the current batch finish and ends the load. It fails the test if nothing was ever written.
func (l *Load) Stop() {
	l.t.Helper()
	if l.Batches() == 0 {
		l.Advance(1)
	}
	l.cancel()
	<-l.done
}
