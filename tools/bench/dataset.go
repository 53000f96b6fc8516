package main

import (
	"encoding/binary"
	"hash/crc64"
	"io"
	"math/rand/v2"
)

// A dataset is the snapshot that the played origin sends.
type dataset struct {
	size  int64
	write func(io.Writer) error
}

func storedDataset(rdb []byte) dataset {
	return dataset{size: int64(len(rdb)), write: func(w io.Writer) error {
		_, err := w.Write(rdb)
		return err
	}}
}

const (
	datasetKey   = "rdb:000000000000"
	datasetValue = 100
)

var jones = crc64.MakeTable(0x95AC9329AC4BC9B5)

// generatedDataset is an RDB of string keys with random 100-byte values. It is
// made as it is sent, so that its size costs neither memory nor disk.
func generatedDataset(keys int) dataset {
	head := []byte("REDIS0009\xfa\x09redis-ver\x056.2.0\xfe\x00\xfb\x80")
	head = append(binary.BigEndian.AppendUint32(head, uint32(keys)), 0)
	record := append([]byte{0, byte(len(datasetKey))}, datasetKey...)
	lastDigit := len(record) - 1
	record = append(record, 0x40, datasetValue)
	size := int64(len(head)) + int64(keys)*int64(len(record)+datasetValue) + 1 + 8

	return dataset{size: size, write: func(w io.Writer) error {
		rng := rand.New(rand.NewPCG(1, 1))
		pool := make([]byte, 4<<20)
		fillRandom(rng, pool)
		buf := append(make([]byte, 0, 1<<20), head...)
		crc := ^uint64(0) // Go inverts on the way in and out; Redis does not.
		for i := range keys {
			at := len(buf)
			buf = append(buf, record...)
			for n, digit := i, at+lastDigit; n > 0; n, digit = n/10, digit-1 {
				buf[digit] = '0' + byte(n%10)
			}
			buf = append(buf, pool[rng.IntN(len(pool)-datasetValue):][:datasetValue]...)
			if len(buf) > cap(buf)/2 {
				crc = crc64.Update(crc, jones, buf)
				if _, err := w.Write(buf); err != nil {
					return err
				}
				buf = buf[:0]
			}
		}
		buf = append(buf, 0xff)
		_, err := w.Write(binary.LittleEndian.AppendUint64(buf, ^crc64.Update(crc, jones, buf)))
		return err
	}}
}
