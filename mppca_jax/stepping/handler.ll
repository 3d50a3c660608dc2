; What XLA calls for a native rollout: it shares out blocks of samples among threads.
; The types follow xla/ffi/api/c_api.h, major version 0. _llvm.py fills in the $$names.

%Extension = type { i64, i32, ptr, ptr }            ; size, kind, next, metadata
%Metadata = type { i64, i64, ptr, i32, i32, i32 }   ; size; version: size, next, major, minor; traits
%List = type { i64, ptr, i64, ptr, ptr }            ; size, next, length, kinds, buffers
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List } ; size, extension, api, context, stage, arguments, results
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }     ; size, next, type, data, rank, dimensions
%Work = type { ptr, ptr, i64, i64, i64 }            ; arguments, results, samples, times, next sample

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)
declare i64 @llvm.umin.i64(i64, i64)

define internal ptr @data(ptr %buffers, i64 %index) alwaysinline {
  %entry = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %entry
  %field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %field
  ret ptr %data
}

define internal ptr @worker(ptr %shared) noinline {
entry:
  %arguments = load ptr, ptr %shared
  %results.at = getelementptr %Work, ptr %shared, i32 0, i32 1
  %results = load ptr, ptr %results.at
  %samples.at = getelementptr %Work, ptr %shared, i32 0, i32 2
  %samples = load i64, ptr %samples.at
  %times.at = getelementptr %Work, ptr %shared, i32 0, i32 3
  %times = load i64, ptr %times.at
  %next = getelementptr %Work, ptr %shared, i32 0, i32 4
  %last = sub i64 %samples, 1
  br label %claim
claim:
  %first = atomicrmw add ptr %next, i64 $lanes monotonic
  %left = icmp ult i64 %first, %samples
  br i1 %left, label %advance, label %done
advance:
  call void @block(ptr %arguments, ptr %results, i64 %first, i64 %last, i64 %times)
  br label %claim
done:
  ret ptr null
}

define ptr @$name(ptr %frame) {
entry:
  %shared = alloca %Work
  %threads = alloca i64, i64 $cores
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %look, label %run
look:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %run
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store { i64, ptr, i32, i32 } { i64 24, ptr null, i32 0, i32 $minor }, ptr %version
  %traits = getelementptr %Metadata, ptr %metadata, i32 0, i32 5
  store i32 0, ptr %traits
  ret ptr null
run:
  %arguments.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %arguments = load ptr, ptr %arguments.at
  %results.at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %results = load ptr, ptr %results.at
  %inputs = load ptr, ptr %arguments
  %shape.at = getelementptr %Buffer, ptr %inputs, i32 0, i32 5
  %shape = load ptr, ptr %shape.at
  %samples = load i64, ptr %shape
  %times.at = getelementptr i64, ptr %shape, i64 1
  %times = load i64, ptr %times.at
  %work.0 = insertvalue %Work zeroinitializer, ptr %arguments, 0
  %work.1 = insertvalue %Work %work.0, ptr %results, 1
  %work.2 = insertvalue %Work %work.1, i64 %samples, 2
  %work.3 = insertvalue %Work %work.2, i64 %times, 3
  store %Work %work.3, ptr %shared
  ; One helper for each further core, as far as there are blocks and work to pay for its start.
  %rows = mul i64 %samples, %times
  %paid = udiv i64 %rows, $rows_per_thread
  %last = sub i64 %samples, 1
  %blocks = udiv i64 %last, $lanes
  %useful = call i64 @llvm.umin.i64(i64 %paid, i64 %blocks)
  %others = sub i64 $cores, 1
  %helpers = call i64 @llvm.umin.i64(i64 %useful, i64 %others)
  br label %count
count:
  %started = phi i64 [0, %run], [%one.more, %start]
  %wanted = icmp ult i64 %started, %helpers
  br i1 %wanted, label %start, label %help
start:
  %thread.at = getelementptr i64, ptr %threads, i64 %started
  %error = call i32 @pthread_create(ptr %thread.at, ptr null, ptr @worker, ptr %shared)
  %one.more = add i64 %started, 1
  %running = icmp eq i32 %error, 0
  br i1 %running, label %count, label %help
help:
  call ptr @worker(ptr %shared)
  br label %wait
wait:
  %joined = phi i64 [0, %help], [%one.less, %join]
  %waiting = icmp ult i64 %joined, %started
  br i1 %waiting, label %join, label %done
join:
  %helper.at = getelementptr i64, ptr %threads, i64 %joined
  %helper = load i64, ptr %helper.at
  call i32 @pthread_join(i64 %helper, ptr null)
  %one.less = add i64 %joined, 1
  br label %wait
done:
  ret ptr null
}
